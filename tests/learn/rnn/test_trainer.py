import json
import zipfile
from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
import torch

import femvisco as fv
from femvisco.learn.archive import as_law, range_of
from femvisco.learn.data import Dataset
from femvisco.learn.loop import Loop
from femvisco.learn.rnn import SCHEDULES, Schedule, rebuild, train_rnn
from femvisco.learn.rnn.grid import fewest_steps
from femvisco.learn.scores import law_error, memoryless_error

from support import MATERIALS, ROOT

CARD = MATERIALS / "strong-memory.toml"
TINY = Schedule(batches=100, width=16)


@pytest.fixture(scope="module")
def exact():
    return fv.homogenize(CARD)


@pytest.fixture(scope="module")
def data(exact):
    return fv.dataset(exact, count=24, end=2.0, step=0.01)


@pytest.fixture(scope="module")
def fresh(exact):
    return fv.dataset(exact, count=6, end=2.0, step=0.004, seed=1)


def learn(datasets, schedule=TINY, **options):
    torch.manual_seed(0)
    return as_law(train_rnn(datasets, [], Loop(), schedule=schedule, **options), range_of(datasets, linear=False))


@pytest.fixture(scope="module")
def law(data):
    return learn([data], states=1)


def test_a_tiny_network_beats_the_memoryless_fit_at_another_step(law, data, fresh):
    assert law_error(law, [fresh]) < 0.03 < 0.25 < memoryless_error([data], [fresh])


def test_rest_gives_no_stress_and_no_drift(law):
    rest = torch.zeros(1, 1, dtype=torch.float64)
    assert abs(law.module.stress(rest, rest, rest)) < 1e-12
    assert abs(law.module.rate(rest, rest)) < 1e-11


def test_plain_data_rebuild_the_law_without_torchscript(law):
    with zipfile.ZipFile(BytesIO(law.to_bytes())) as archive:
        metadata = json.loads(archive.read("archive/extra/femvisco.json"))
        assert not any(str(ROOT).encode() in archive.read(name) for name in archive.namelist())
    module, (a, b, c) = rebuild(metadata), torch.randn(3, 20, 1, dtype=torch.float64)
    assert not isinstance(module, torch.jit.ScriptModule)
    assert torch.equal(module.stress(a, b, c), law.module.stress(a, b, c))
    assert torch.equal(module.rate(c, a), law.module.rate(c, a))


@pytest.mark.parametrize("recipe", ["a", "b"])
def test_the_inaccessible_loss_finds_the_true_equation_of_the_state(recipe, data, exact):
    law = learn([data], replace(TINY, batches=80), recipe=recipe, exact=exact)
    strain = torch.zeros(1, 1, dtype=torch.float64, requires_grad=True)
    state = torch.zeros_like(strain, requires_grad=True)
    by_state, by_strain = torch.autograd.grad(law.module.rate(state, strain), (state, strain))
    assert [-float(by_state), float(by_strain)] == pytest.approx([110 / 21, 85.5220818486], rel=0.1)


def test_a_network_without_strain_rate_never_reads_it(data):
    law = learn([data], replace(TINY, batches=3), states=1, strain_rate=False)
    strain, rate, state = torch.randn(3, 20, 1, dtype=torch.float64)
    assert torch.equal(law.module.stress(strain, rate, state), law.module.stress(strain, 0 * rate, state))


def test_without_strain_rate_a_quick_state_stands_in_for_viscosity():
    data = fv.dataset(fv.KelvinVoigt(1.0, 0.2), count=16, end=2.0, step=0.008)
    law = learn([data], replace(TINY, batches=60), states=1, strain_rate=False)
    blind = Dataset(data.t, data.strain, 0 * data.strain, data.stress)
    assert law_error(law, [data.select(slice(4))]) < memoryless_error([blind], [blind]) / 3


def test_units_do_not_matter(data, fresh):
    def in_other_units(data):
        return Dataset(1e3 * data.t, 1e-4 * data.strain, 1e-7 * data.strain_rate, 1e7 * data.stress)

    assert law_error(learn([in_other_units(data)], states=1), [in_other_units(fresh)]) < 0.03


def test_histories_of_unequal_lengths_and_uneven_steps(data, fresh):
    rows = np.unique(np.linspace(0, np.sqrt(120), 90) ** 2 // 1).astype(int)
    short = Dataset(data.t[rows], *(x[12:, rows] for x in (data.strain, data.strain_rate, data.stress)))
    assert law_error(learn([data.select(slice(12)), short], states=1), [fresh]) < 0.04


def test_six_components():
    solid = fv.StandardLinearSolid(1.0, 5.0, 1.0, poisson=0.3)
    data, fresh = (fv.dataset(solid, count=n, end=2.0, step=0.02, seed=n) for n in (40, 4))
    law = learn([data], Schedule(batches=120, width=32), states=6)
    assert law_error(law, [fresh]) < memoryless_error([data], [fresh]) / 3


def test_the_papers_schedule_runs_in_epochs_and_lowers_the_loss(data):
    loop = Loop()
    torch.manual_seed(0)
    train_rnn([data], [], loop, states=1, schedule=replace(SCHEDULES["paper"], batches=40, width=16))
    losses = np.array(loop.curves["accessible loss"])[:, 1]
    assert len(losses) == 40  # 24 histories fill one batch of 50
    assert losses[-1] < 0.95 * losses[0]


def test_the_grid_is_refined_for_quick_histories_and_quick_relaxation(data):
    t = np.linspace(0, 1, 4001)
    strain = np.sin(30 * np.pi * t)[None, :, None]
    quick = Dataset(t, strain, strain, strain)
    assert fewest_steps([data], None) == 250
    assert fewest_steps([data, quick], None) == 1000
    assert fewest_steps([data], fv.PoleResidue(2.0, 0.0, [200.0], [100.0])) == 1000
