import shlex
import signal
import subprocess
import time

import numpy as np
import pytest
import torch

import femvisco as fv
from femvisco.learn import loop
from femvisco.learn.rnn.soap import Soap

from support import MATERIALS, command, python

CARD = MATERIALS / "strong-memory.toml"
SHORT = ["--model", "rnn", "--states", 1, "--batches", 45]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.npz"
    fv.dataset(CARD, path, count=20, end=1.0, step=0.002)
    return path


@pytest.fixture(scope="module")
def whole(data):
    return fv.train(data, data.with_name("whole.pt"), model="rnn", states=1, batches=45)


def test_the_file_opens_in_plain_pytorch_and_says_how_it_was_made(data, whole):
    module, metadata = (
        torch.jit.load(data.with_name("whole.pt")),
        fv.read_material(data.with_name("whole.pt")).metadata,
    )
    assert (module.components, module.state_size) == (1, 1)
    assert metadata["test_error"] < metadata["memoryless_error"] / 3
    assert metadata["command"] == "femvisco train data.npz -o whole.pt --model rnn --states 1 --seed 0 --batches 45"
    assert shlex.split(metadata["dataset_commands"][0])[2:7] == [CARD.name, "-o", "data.npz", "--count", "20"]
    with np.load(data) as arrays:
        assert 0 < whole.training_range.strain[1, 0] <= arrays["strain"].max()
    assert sorted(path.name for path in data.parent.iterdir()) == ["data.npz", "whole.pt"]


@pytest.mark.slow
def test_a_killed_training_resumes_to_the_same_weights(data, whole, tmp_path, cli):
    arguments, checkpoint = ["train", data, "-o", tmp_path / "law.pt", *SHORT], tmp_path / "law.pt.checkpoint"
    eager = f"import {loop.__name__} as loop, femvisco.cli; loop._CHECKPOINT_SECONDS = 0; femvisco.cli.main()"
    with subprocess.Popen(command("-c", eager, *arguments)) as process:
        while process.poll() is None and not checkpoint.exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not (tmp_path / "law.pt").exists()

    status, _, message = cli(*arguments, "--resume", "--seed", 1)
    assert status == 2 and "--seed 0" in message and checkpoint.exists()
    status, output, _ = cli(*arguments, "--resume")
    assert status == 0 and "Resuming" in output and "Memoryless fit" in output
    assert fv.read_material(tmp_path / "law.pt").metadata["weights"] == whole.metadata["weights"]


def test_ctrl_c_leaves_a_checkpoint_and_a_damaged_one_is_refused(data, tmp_path, cli, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(Soap, "step", interrupt)
    arguments, checkpoint = ["train", data, "-o", tmp_path / "law.pt", *SHORT], tmp_path / "law.pt.checkpoint"
    status, output, _ = cli(*arguments)
    assert status != 0 and "--resume" in output
    saved = torch.load(checkpoint)
    assert "starts from the beginning" in cli(*arguments)[2]
    assert torch.load(tmp_path / "law.pt.checkpoint.old")["settings"] == saved["settings"]

    checkpoint.write_bytes(checkpoint.read_bytes()[:5000])
    assert "not a complete checkpoint" in cli(*arguments, "--resume")[2]
    torch.save({**saved, "format": 2}, checkpoint)
    assert "format" in cli(*arguments, "--resume")[2]


def test_a_diverging_loss_stops_the_run_and_keeps_the_best_state(data, tmp_path, cli, monkeypatch):
    sound, steps = Soap.step, []

    def step(self):
        steps.append(sound(self))
        if len(steps) == 41:
            self.param_groups[0]["params"][0].data.fill_(np.nan)

    monkeypatch.setattr(Soap, "step", step)
    status, _, message = cli("train", data, "-o", tmp_path / "law.pt", *SHORT[:-1], 500)
    metadata = fv.read_material(tmp_path / "law.pt").metadata
    assert status == 1 and "diverged" in message
    assert len(metadata["curves"]["accessible loss"]) == 2
    assert metadata["test_error"] < metadata["memoryless_error"]


@pytest.mark.slow
def test_two_ranks_train_the_same_law_and_print_once(data, whole, tmp_path):
    done = python("-m", "femvisco", "train", data, "-o", tmp_path / "law.pt", *SHORT, ranks=2)
    assert done.stdout.count("Test error") == 1
    assert fv.read_material(tmp_path / "law.pt").metadata["weights"] == whole.metadata["weights"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--model", "rrn"], 'Did you mean "rnn"?'),
        (["--model", "rnn", "--states", 0], "states = 0"),
        (["--seed", -1], "seed = -1"),
        (["--device", "abacus"], "not available"),
        (["--batches", 5], "Add --model rnn"),
        (["--model", "rnn", "--recipe", "a"], "--cell"),
        (["--model", "rnn", "--cell", CARD], "Leave out --cell"),
        (["--model", "rnn", "--recipe", "a", "--cell", CARD, "--states", 2], "the cell's law has 1"),
        (["--model", "rnn", "--recipe", "a", "--cell", MATERIALS / "viscoplastic.toml"], "only a linear cell"),
        (["--model", "rnn", "--recipe", "a", "--cell", MATERIALS / "two-phase.toml"], "differs from the data"),
        (["-o", "law.toml"], "a .pt file"),
    ],
)
def test_bad_settings_are_refused(options, words, data, tmp_path, cli):
    status, _, message = cli("train", data, "-o", tmp_path / "law.pt", *options)
    assert status == 2 and words in message
    assert not list(tmp_path.iterdir())


def spoil(name, index, value):
    return lambda arrays: arrays[name].__setitem__(index, value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (spoil("stress", (3, 17), np.nan), "stress is nan in history 3, row 17"),
        (spoil("strain_rate", (0, 2), np.inf), "strain_rate is inf in history 0, row 2"),
        (spoil("t", 40, 0.01), "in row 40"),
        (spoil("stress", 5, 0.0), "every row of history 5"),
        (lambda arrays: arrays.update(stress=arrays["stress"][:, :-1]), "history 0 has no row 500"),
        (lambda arrays: arrays.update(stress=arrays["stress"][:-2]), "has no history 18"),
        (lambda arrays: arrays.pop("strain_rate"), "named strain_rate"),
        (lambda arrays: arrays.update(format=2), "format"),
    ],
)
def test_a_bad_dataset_is_refused_with_its_place(change, words, data, tmp_path, cli):
    with np.load(data) as archive:
        arrays = dict(archive)
    change(arrays)
    np.savez(tmp_path / "bad.npz", **arrays)
    status, _, message = cli("train", tmp_path / "bad.npz", "-o", tmp_path / "law.pt")
    assert status == 2 and "bad.npz" in message and words in message


def test_a_truncated_dataset_is_refused(data, tmp_path, cli):
    (tmp_path / "cut.npz").write_bytes(data.read_bytes()[:9000])
    status, _, message = cli("train", tmp_path / "cut.npz", "-o", tmp_path / "law.pt")
    assert status == 2 and "not a complete .npz" in message
