"""Programs that were written against a release keep working: its names, arguments, commands and flags still exist.

``interface.json`` lists those of the first release, as ``inspect.signature`` and Typer give them. Never write it anew.
"""

import inspect
import json
from operator import attrgetter

import pytest
import typer

import femvisco as fv
from femvisco.cli import app

from support import ROOT

RELEASED = json.loads((ROOT / "tests/files/format-1/interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_the_shortest_and_the_longest_released_call_are_still_accepted(name):
    released, signature = RELEASED["calls"][name], inspect.signature(attrgetter(name)(fv))
    signature.bind(**dict.fromkeys(released["required"]))
    bound = signature.bind(*released["positional"], **{key: key for key in released["keywords"]}).arguments
    assert bound == {key: key for key in released["positional"] + released["keywords"]}


def test_released_errors_and_attributes_still_exist():
    def exists(name):
        owner, _, attribute = name.rpartition(".")
        return hasattr(getattr(fv, owner) if owner else fv, attribute)

    assert [name for name in RELEASED["attributes"] if not exists(name)] == []


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_a_released_command_still_has_its_flags(name):
    command = typer.main.get_command(app).commands[name]
    assert set(RELEASED["flags"][name]) <= {flag for each in command.params for flag in each.opts + each.secondary_opts}


def test_a_dataset_selects_by_its_released_argument():
    data = fv.dataset(fv.KelvinVoigt(1.0, 0.1), count=5)
    assert data.select(trajectories=slice(2)).stress.tolist() == data.stress[:2].tolist()
