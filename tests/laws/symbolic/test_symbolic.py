"""Laws that a user writes as equations: their steps, their files, and the messages about their mistakes."""

import dataclasses
import io
import json
import math
import pickle
import zipfile

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import femvisco as fv
from femvisco import native, tensors
from femvisco.tensors import IDENTITY, deviator, trace

from models import CHABOCHE, WLF, Chaboche, Eyring
from support import python


def law_of(stress, rate=None, **members):
    methods = {"stress": lambda self, strain, strain_rate, state: stress(strain, state)}
    methods |= {"rate": lambda self, state, strain: rate(strain, state)} if rate else {}
    return type("Mine", (fv.SymbolicLaw,), {**methods, **members})()


def steps(law, size, dt, count=200):
    """The arguments of a second step, after a first one of the same size."""
    first, change = size * np.random.default_rng(0).normal(size=(2, count, law.components))
    state = law.update(first, first / dt, np.zeros((count, law.state_size)), dt).state
    return first + change, change / dt, state, dt


def test_eyring_relaxes_as_its_closed_form_says():
    t = np.append(0, np.logspace(-6, 3, 10))
    stress = fv.respond(Eyring(), t=t, strain_xy=np.full(11, 0.012), tolerance=1e-7)["stress_xy"] * 3**0.5
    assert_allclose(stress, 6 * np.arctanh(np.tanh(24 * 3**0.5 / 6) * np.exp(-1e-3 * t)), rtol=3e-5)


@pytest.mark.parametrize("dt", [1e-6, 1.0, 1e4])
@pytest.mark.parametrize("size", [1e-9, 0.01, 1.0])
@pytest.mark.parametrize(("unit", "exponent"), [(1.0, 5.0), (1e6, 30.0), (1e-3, 1.0)])
def test_f_and_g_give_the_step_of_the_return_mapping_from_any_increment(size, dt, unit, exponent):
    law = Chaboche(unit, exponent)
    own, other = (
        x.update(*steps(x, size, dt), tangent=True) for x in (law, dataclasses.replace(CHABOCHE, exponent=exponent))
    )
    assert_allclose(own.stress / unit, other.stress, atol=1e-9 * np.abs(other.stress).max())
    assert_allclose(own.tangent / unit, other.tangent, atol=1e-3)


def test_an_exponential_flow_rule_is_solved_where_its_first_iterate_overflows():
    strain, _, old, dt = arguments = steps(Eyring(), 1.0, 1.0)
    new = Eyring().update(*arguments).state
    force = 2000 * fv.laws.mandel.DEVIATORIC @ (strain - new).T
    size = 1.5**0.5 * np.linalg.norm(force, axis=0)
    assert_allclose(new - old, (dt * 1.5e-6 * np.sinh(size / 3) * force / size).T, atol=1e-9)


def test_a_step_without_a_solution_asks_for_a_shorter_one():
    law = law_of(lambda e, x: e, lambda e, x: {"x": e * (1 + x.x**2)}, components=1, states={"x": "scalar"})
    one, rest = np.ones((1, 1)), np.zeros((1, 1))
    assert law.update(one, one, rest, 0.4).state[0, 0] == pytest.approx(0.5)
    with pytest.raises(fv.ConvergenceError):
        law.update(one, one, rest, 0.6)


def test_a_point_does_not_depend_on_the_points_beside_it():
    arguments = steps(Chaboche(), 0.02, 1.0, count=11)
    together = Chaboche().update(*arguments, tangent=True)
    for k in range(11):
        alone = Chaboche().update(*(x[k : k + 1] for x in arguments[:3]), 1.0, tangent=True)
        assert all(np.array_equal(x[0], y[k]) for x, y in zip(alone, together, strict=True))


def test_every_function_has_its_value_and_its_derivative():
    def mixture(x, lib):
        smooth = lib.exp(x) + lib.log(3 + x) + lib.sin(x) * lib.cos(x) + lib.sinh(x) * lib.tanh(x) / lib.cosh(2 * x)
        powers = x**7 + abs(x) ** 2.5 + 2**x + (3 + x) ** -1.5 + lib.sqrt(3 - x) + lib.arctan(x) * lib.sign(x)
        return smooth + powers + lib.maximum(x, 0.5) + lib.where((x > -1) & (x < 0) | (x >= 2), x, lib.minimum(x, 1))

    x, law = np.linspace(-2.5, 2.5, 40)[:, None], law_of(lambda e, _: mixture(e, tensors), components=1)
    update = law.update(x, x, x[:, :0], 1.0, tangent=True)
    assert_allclose(update.stress, mixture(x, np), rtol=1e-13)
    assert_allclose(update.tangent[:, 0], (mixture(x + 1e-6, np) - mixture(x - 1e-6, np)) / 2e-6, rtol=1e-7)
    module = torch.jit.load(io.BytesIO(law.to_bytes()))
    assert_allclose(module.stress(*map(torch.tensor, (x, x, x[:, :0]))), update.stress, rtol=1e-13)


@pytest.mark.parametrize(("name", "x"), [("exp", np.linspace(-700, 700, 999)), ("log", np.logspace(-320, 308, 999))])
def test_the_vectorized_functions_are_exact_to_rounding(name, x):
    law = law_of(lambda e, _: tensors.where(e == 0, 0, getattr(np, name)(e)), components=1)
    x = x[x != 0, None]
    assert_allclose(law.update(x, x, x[:, :0], 1.0).stress, getattr(np, name)(x), rtol=1e-15)


def test_a_branch_that_is_not_taken_leaves_no_nan_in_the_tangent():
    law = law_of(lambda e, _: tensors.where(e > 0, e * tensors.log(e), 3 * e), components=1)
    strain = np.array([[-1.0], [0.0], [1.0]])
    assert law.update(strain, strain, strain[:, :0], 1.0, tangent=True).tangent.ravel().tolist() == [3, 3, 1]


def test_tensors_have_plain_components_and_take_matrices():
    stiffness = fv.TransverselyIsotropic(9e3, 3e3, 1200.0, 0.3, 0.4).relaxation.instantaneous
    law = law_of(lambda e, _: stiffness @ e + tensors.tensor(xz=e.xy) + tensors.determinant(e) * IDENTITY)
    matrix = np.array([[1, 6, 5], [6, 2, 4], [5, 4, 3]]) / 10
    strain = fv.laws.mandel.from_plain(np.arange(1, 7) / 10)[None]
    extra = fv.laws.mandel.to_plain(law.update(strain, strain, strain[:, :0], 1.0).stress - strain @ stiffness)
    assert_allclose(extra[0], [*[np.linalg.det(matrix)] * 3, 0, 0.6, 0], atol=1e-11)


@pytest.mark.parametrize("law", [Chaboche(), CHABOCHE], ids=["F and G", "step"])
def test_a_saved_law_is_the_same_in_femvisco_and_in_torch_alone(law, tmp_path):
    law = dataclasses.replace(law, shift=WLF, expansion=5e-5)
    fv.write_material(law, tmp_path / "law.pt")
    stored, arguments = fv.read_material(tmp_path / "law.pt"), steps(law, 0.01, 1.0, count=8)
    own = law.update(*arguments, tangent=True)
    assert all(map(np.array_equal, stored.update(*arguments, tangent=True), own)) and not stored.discrete
    assert stored.named_states(own.state).keys() == law.named_states(own.state).keys()
    history = {
        "t": [0, 9],
        "strain": [0, 0.02],
        "temperature": [WLF.reference_temperature, WLF.reference_temperature + 5],
        "tolerance": 1e-3,
    }
    assert fv.respond(stored, **history)["stress_xx"][-1] == fv.respond(law, **history)["stress_xx"][-1]
    by_torch = fv.TorchScriptLaw(torch.jit.load(tmp_path / "law.pt"))
    assert by_torch.needs_torch and not by_torch.discrete
    for mine, theirs in zip(own, by_torch.update(*arguments, tangent=True), strict=True):
        assert_allclose(theirs, mine, atol=1e-6 * np.abs(mine).max())


@pytest.mark.parametrize("node", [["exp); system(1", 0], ["input", "strain", 6], ["add", 0, 10**6], ["number", "1"]])
def test_a_file_whose_equations_are_damaged_is_refused(node):
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(Eyring().to_bytes())) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name.endswith("femvisco.json"):
                (metadata := json.loads(content))["equations"]["nodes"][-1] = node
                content = json.dumps(metadata)
            new.writestr(name, content)
    with pytest.raises(fv.InputError, match="its equations cannot be read"):
        fv.TorchScriptLaw.from_bytes(changed.getvalue())


def test_a_law_is_compiled_once_for_all_its_parameters_and_again_if_its_library_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(native, "_LOADED", {})
    script = "import femvisco as fv; print(fv.Plastic({}, 0.5).tangent_at_rest(1.0)[0, 0])"
    assert python("-c", script.format(7.0)).stdout == "7.0\n"
    monkeypatch.setenv("CC", "no-such-compiler")
    assert python("-c", script.format(1.0)).stdout == "1.0\n"
    (library,) = tmp_path.rglob("*.so")
    library.write_bytes(library.read_bytes()[:5000])
    with pytest.raises(fv.ComputationError, match="no-such-compiler was not found"):
        fv.Plastic(7.0, 0.5).tangent_at_rest(1.0)


def test_a_law_that_has_been_used_can_be_pickled():
    before = (law := Eyring()).tangent_at_rest(1.0)
    assert np.array_equal(pickle.loads(pickle.dumps(law)).tangent_at_rest(1.0), before)


def test_a_laminate_of_symbolic_layers_equals_that_of_the_built_in_law():
    history = {"t": [0, 5], "strain_xx": [0, 0.03], "strain_xy": [0, 0.02], "scheme": "backward-euler"}
    mine = fv.respond(fv.Laminate([(0.3, Chaboche(exponent=7.0)), (0.7, Chaboche(exponent=9.0))]), **history)
    mixed = fv.Laminate([(0.3, Chaboche(exponent=7.0)), (0.7, dataclasses.replace(CHABOCHE, exponent=9.0))])
    assert mine["stress_xy"][-1] == pytest.approx(fv.respond(mixed, **history)["stress_xy"][-1], rel=1e-9)


@pytest.mark.parametrize(
    "law", [Eyring(), fv.Plastic(3000.0, 20.0, 0.35, hardening_modulus=100.0)], ids=["eyring", "plastic"]
)
def test_sound_laws_pass_check(law):
    assert fv.check(law).failed == []


def branching(strain, state):
    return strain if trace(strain) > 0 else 2 * strain


@pytest.mark.parametrize(
    ("stress", "rate", "message"),
    [
        (branching, None, r"branching, line \d+ of test_symbolic.py: Python's if(.|\n)*return strain if trace"),
        (lambda e, x: math.exp(trace(e)) * e, None, "line .* functions of femvisco.tensors"),
        (lambda e, x: np.linalg.norm(e) * e, None, "numpy.norm cannot be used"),
        (lambda e, x: trace(e) + deviator(e), None, "Multiply the scalar by IDENTITY"),
        (lambda e, x: e * e, None, r"write dot\(a, b\)"),
        (lambda e, x: tensors.sinh(e), None, "sinh must be a scalar"),
        (lambda e, x: e - x.plastik, None, 'plastik is not declared. Did you mean "plastic"'),
        (lambda e, x: e * unknown_name, None, "line .* NameError"),  # noqa: F821
        (lambda e, x: trace(e), None, "the stress must be a tensor, but it is a scalar"),
        (lambda e, x: None, None, "the stress: None is not a number"),
        (None, lambda e, x: {}, "the rate of plastic is missing"),
        (None, lambda e, x: e, "must be a dictionary with an entry for each of: plastic"),
        (None, lambda e, x: {"plastic": e, "other": e}, "has other, which is not declared"),
        (None, lambda e, x: {"plastic": trace(e)}, "the rate of plastic must be a tensor"),
        (None, lambda e, x: {"plastic": e / trace(e)}, "the rate of plastic is not a finite number at zero strain"),
        (None, lambda e, x: {"plastic": e * (trace(e) - 1) ** 2.5}, "the rate of plastic is not a finite number"),
    ],
)
def test_a_mistake_is_reported_with_its_line_or_its_state(stress, rate, message):
    law = law_of(stress or (lambda e, x: e), rate or (lambda e, x: {"plastic": e}), states={"plastic": "tensor"})
    with pytest.raises(fv.InputError, match=f"Mine: .*{message}"):
        fv.respond(law, t=[0, 1], strain=[0, 0.01])


def test_a_parameter_cannot_take_the_name_of_a_thermal_property():
    with pytest.raises(fv.InputError, match="has the field shift already"):
        type("Mine", (fv.SymbolicLaw,), {"__annotations__": {"shift": float}})
