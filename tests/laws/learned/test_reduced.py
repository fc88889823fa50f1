"""The compiled step of a reduced cell, against a plain solution of its equations and against its module."""

import io
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import root
from threadpoolctl import threadpool_limits

import femvisco as fv
from femvisco.laws.interface import Guess
from femvisco.laws.reduced import step, stored
from femvisco.laws.reduced.step import ReducedLaw

from cells import as_learned, random_cell
from support import ROOT, python

FLOWING = fv.Viscoplastic(None, 0.02, 5.0, 0.1, 0.3, viscoelastic=fv.Prony(1.0, [0.5], [2.0]))
HARDENING = fv.Plastic(1.0, 0.02, 0.3, hardening_modulus=0.1)
RATE = {"drag_stress": 0.01, "exponent": 2.0, "reference_rate": 0.1}
EVERYTHING = fv.Plastic(1.0, 0.02, 0.3, kinematic_moduli=[0.5], kinematic_rates=[20.0], compression_ratio=1.2, **RATE)
VISCOUS = fv.Viscoplastic(None, 0.02, 3.0, 0.1, 0.3, viscoelastic=fv.KelvinVoigt(1.0, 0.3))


class InPython(fv.Law):
    components, state_size = 6, HARDENING.state_size

    def __init__(self, factor):
        self.factor = np.array(factor)

    def update(self, strain, strain_rate, state, dt, *, tangent=False):
        stress, state, slope = HARDENING.update(strain, strain_rate, state, dt, tangent=True)
        return fv.Update(self.factor * stress, state, self.factor * slope)


class Stiffening(fv.SymbolicLaw):
    def stress(self, strain, strain_rate, state):
        return (1 + 100 * fv.tensors.dot(strain, strain)) * strain


CELLS = {
    "rates": lambda: random_cell([FLOWING, EVERYTHING]),
    "steps": lambda: random_cell([HARDENING, FLOWING], modes=13, points=5),
    "bar": lambda: random_cell([fv.Viscoplastic(1.0, 0.02, 5.0, 0.1)], modes=2),
    "no modes": lambda: random_cell([EVERYTHING], modes=0),
    "dashpot": lambda: random_cell([VISCOUS], lag=1e-6),
    "nonlinear spring": lambda: random_cell([Stiffening(), FLOWING]),
    "python": lambda: random_cell([InPython(2.0), FLOWING]),
}


def two_steps(law, count=12):
    """Some of the points stay elastic. Returns the strain and the old state of the second step, and its update."""
    strains = np.geomspace(1e-4, 0.05, count)[:, None] * np.random.default_rng(0).normal(
        size=(2, count, law.components)
    )
    old = law.update(strains[0], strains[0], np.zeros((count, law.state_size)), 0.5).state
    return strains[1], old, law.update(strains[1], strains[1], old, 0.3, tangent=True)


def plain_step(cell, strain, state, dt):
    def forces(modes):
        x, total = np.append(strain, modes)[None], 0.0
        for part, own in zip(cell.parts, cell.split(state[None]), strict=True):
            stretch = (x @ part.drive.T - own[:, : len(part.rates)]) / (1 + dt * part.rates)
            stress = part.step(*part.at_points(x, own), dt).stress
            total += (
                x @ part.spring + stretch @ part.drive + np.einsum("p,pci,pc->i", part.weights, part.strains, stress)
            )
        return total[0]

    modes = root(lambda q: forces(q)[len(strain) :], np.zeros(cell.modes), tol=1e-13).x if cell.modes else []
    return forces(modes)[: len(strain)]


@pytest.mark.parametrize("name", CELLS)
def test_the_step_solves_the_equations_and_has_their_tangent(name, monkeypatch):
    monkeypatch.setattr(step, "_LEAST_WORK", 1)
    law = ReducedLaw(CELLS[name]())
    with threadpool_limits(2):
        strain, old, update = two_steps(law, 40)
    for row in (0, 25, 39):
        assert update.stress[row] == pytest.approx(plain_step(law.cell, strain[row], old[row], 0.3), abs=1e-10)
    change = 1e-7 * np.random.default_rng(1).normal(size=strain.shape)
    ahead, behind = (law.update(strain + sign * change, strain, old, 0.3).stress for sign in (1, -1))
    assert np.einsum("pij,pj->pi", update.tangent, change) == pytest.approx((ahead - behind) / 2, abs=1e-12)

    free, guess = [0, 3, 5] if law.components == 6 else [0], strain.copy()
    guess[:, free] = 0.0
    found, mixed = law.update_mixed(Guess(old), guess, guess, old, 0.3, free, update.stress[:, free], False)
    assert found == pytest.approx(strain, abs=1e-10) and mixed.state == pytest.approx(update.state, abs=1e-9)


@pytest.mark.parametrize("name", ["rates", "steps", "bar", "dashpot", "nonlinear spring"])
def test_the_saved_module_takes_the_same_step_without_femvisco(name):
    content = as_learned(CELLS[name]()).to_bytes()
    law, module = fv.TorchScriptLaw.from_bytes(content), torch.jit.load(io.BytesIO(content))
    strain, old, update = two_steps(law, 4)
    assert isinstance(law.step, ReducedLaw) and "module" not in vars(law)
    strain, old, new = (torch.tensor(x, requires_grad=True) for x in (strain, old, update.state))
    with torch.jit.optimized_execution(False):
        if name in ("steps", "dashpot"):
            stress, state = module.step(strain, old, torch.tensor(0.3, dtype=torch.float64))
            slope = torch.autograd.grad(stress[:, 0].sum(), strain)[0]
            assert slope.numpy() == pytest.approx(update.tangent[:, 0], abs=1e-5)
        else:
            stress, state = module.stress(strain, strain, new), old + 0.3 * module.rate(new, strain)
    assert stress.detach().numpy() == pytest.approx(update.stress, abs=1e-9)
    assert state.detach().numpy() == pytest.approx(update.state, abs=1e-8)


def test_a_cell_of_the_last_release_still_satisfies_its_own_module():
    law = fv.read_material(ROOT / "tests/files/format-1/84f8918/reduced.pt")
    assert isinstance(law.step, ReducedLaw) and law.autograd.agrees_with(law.step, 0.02, 1.0)
    assert pickle.loads(pickle.dumps(law.planar_variant)).state_size == law.planar_variant.state_size < law.state_size


def test_a_law_with_a_python_phase_is_read_by_a_program_that_has_the_class(tmp_path, monkeypatch):
    law = as_learned(CELLS["python"]())
    (tmp_path / "law.pt").write_bytes(law.to_bytes())
    monkeypatch.setattr(stored, "_SAVED", {})
    assert two_steps(fv.read_material(tmp_path / "law.pt"))[2].stress == pytest.approx(two_steps(law)[2].stress)

    script = "import femvisco as fv\ntry: fv.read_material('law.pt')\nexcept fv.InputError as error: print(error)"
    assert "a program that has defined that class" in python("-c", script, cwd=tmp_path).stdout
    monkeypatch.setattr(InPython, "update", lambda self, *rest, **options: HARDENING.update(*rest, **options))
    with pytest.raises(fv.InputError, match="now gives another stress"):
        fv.read_material(tmp_path / "law.pt")


def test_the_attributes_of_a_python_phase_cannot_name_other_code(monkeypatch):
    table = stored._law_table(InPython(2.0))
    monkeypatch.setattr(stored, "_SAVED", {})
    with pytest.raises(fv.InputError, match=r"builtins\.print, which is not read"):
        stored._law_from(table | {"attributes": stored.base64.b64encode(pickle.dumps(print))})


def test_an_error_in_a_python_phase_reaches_the_caller(monkeypatch):
    law = ReducedLaw(CELLS["python"]())
    two_steps(law)
    monkeypatch.setattr(law.cell.laws[0], "factor", "text")
    with pytest.raises(TypeError):
        two_steps(law, 2)
