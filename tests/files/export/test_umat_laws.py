"""Nonlinear and thermal laws in one UMAT, compiled and called as Abaqus and CalculiX call it."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import femvisco as fv
from femvisco.laws import mandel
from femvisco.laws.interface import TrainingRange
from femvisco.laws.thermal.properties import Thermal, replace_thermal, thermal_of
from femvisco.learn.archive import Learned, as_law
from femvisco.learn.passive.modules import NetworkModule
from femvisco.learn.rnn.network import RecurrentLaw

from cells import as_learned, random_cell
from models import WLF, warm_glass, warm_polymer
from support import ROOT
from umats import ABAQUS, Umat, needs_gfortran, responded

pytestmark = [needs_gfortran, pytest.mark.filterwarnings("ignore::femvisco.FemviscoWarning")]

T = np.array([0.0, 0.2, 1.0])
ELEMENTS = {  # the components, how many of them are direct, and what the others are
    "solid": (ABAQUS, 3, "fixed"),
    "plane strain": (ABAQUS[:4], 3, "fixed"),
    "plane stress": (["xx", "yy", "xy"], 2, "free"),
    "truss": (["xx"], 1, "free"),
    "bar": ([], 1, None),
}
TURNED = {"rotation": {"axis": [1, 2, 3], "angle": 40}}
CALLER = """
program caller
  character(len=80) :: name
  integer :: count, constants, direct
  double precision :: x(99, 12) = 0, temperatures(2), props(2), pnewdt
  read (*, *) name, count, direct, temperatures, constants, props, pnewdt
  call umat(x(:, 1), x(:, 2), x(:, 3), x(:, 4), x(:, 4), x(:, 5), x(:, 6), x(:, 6), x(:, 6), x(:, 6), x(:, 7), &
    x(:, 7), x(:, 7), 1d0, temperatures(1), temperatures(2), x(:, 7), x(:, 7), name, direct, 0, direct, count, props, &
    constants, x(:, 7), x(:, 7), pnewdt, 1d0, x(:, 7), x(:, 7), 1, 1, 1, 1, (/ 1, 1, 0, 0 /), 1)
end program
"""


def learned(module, **architecture):
    bounds = np.outer([-1.0, 1.0], np.ones(module.components))
    return as_law(Learned(module, architecture or module.architecture()), TrainingRange(0.05 * bounds, 9 * bounds))


def network(*shape):
    module, random = NetworkModule(*shape, (0.1, 2e7, 3.0)), np.random.default_rng(1)
    for weights in module.parameters():
        weights.copy_(torch.tensor(0.4 * random.normal(size=weights.shape)))
    module.coupling += torch.eye(module.state_size)
    module.steepness -= 2
    return learned(module)


def reduced():
    flowing = [fv.Viscoplastic(None, y, 3.0, 0.1, 0.3, viscoelastic=fv.Prony(1.0, [0.5], [2.0])) for y in (0.02, 0.03)]
    return as_learned(random_cell([*flowing, Cubic()], modes=3, points=2), reach=0.05)


def lagging():
    return as_learned(
        random_cell([fv.Viscoplastic(None, 0.02, 3.0, 0.1, viscoelastic=fv.KelvinVoigt(1.0, 0.3))], 0, lag=1e-7)
    )


class Cubic(fv.SymbolicLaw):
    states = {"flow": "tensor"}

    def stress(self, strain, strain_rate, state):
        return strain - state.flow

    def rate(self, state, strain):
        stress = fv.tensors.deviator(strain - state.flow)
        return {"flow": 1e3 * fv.tensors.dot(stress, stress) * stress}

    def energy(self, strain, state):
        return fv.tensors.dot(strain - state.flow, strain - state.flow) / 2


def rnn():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        module = RecurrentLaw(6, 2, 5).requires_grad_(False)
    return learned(module, components=6, state_size=2, width=5)


@pytest.fixture(scope="module")
def laws():
    stored = fv.read_material(ROOT / "tests/files/format-1/solid-network.pt")
    ply = fv.homogenize(fv.Laminate([(0.6, warm_polymer(0.35)), (0.4, warm_glass(0.2))]))
    ply = fv.read_material({"material": ply, **TURNED})
    table = fv.ShiftTable(80.0, [0.0, 80.0, 95.0, 130.0], [2.0, 0.0, -0.2, -1.0])
    warm = fv.with_thermal(network(6, 7, 2, False), expansion=[1e-4, 0, 4e-4], shift=fv.Arrhenius(80.0, 5e4))
    return {
        "STORED": stored,
        "SHAPED": fv.with_thermal(network(1, 2, 3, True), shift=table),
        "WARM": fv.read_material({"material": warm, **TURNED}),
        "REDUCED": reduced(),
        "LAGGING": lagging(),
        "RNN": rnn(),
        "FLOWING": fv.Viscoplastic(None, 60.0, 4.0, 0.1, viscoelastic=ply),
        "PLY": ply,
        "COOLED": fv.homogenize(fv.Laminate([(0.6, warm_polymer()), (0.4, warm_glass())])),
        "VISCOUS": fv.with_thermal(fv.KelvinVoigt(300.0, 50.0, 0.3), expansion=1e-3, shift=WLF),
        "STEADY": replace_thermal(fv.Elastic(1.0), Thermal(no_expansion="Its phases expand differently.")),
    }


@pytest.fixture(scope="module")
def umat(laws, tmp_path_factory):
    return Umat.of(list(laws.values()), tmp_path_factory.mktemp("umat") / "laws.f", name=list(laws))


def path(names):
    """A loading and a reversal."""
    return np.vstack([np.zeros(len(names) or 1), np.random.default_rng(0).uniform(-0.06, 0.06, (2, len(names) or 1))])


@pytest.mark.parametrize(
    ("name", "element", "temperature"),
    [
        ("STORED", "truss", None),
        ("SHAPED", "bar", [120.0, 100.0, 60.0]),
        ("WARM", "plane strain", [90.0, 100.0, 70.0]),
        ("REDUCED", "solid", None),
        ("REDUCED", "plane stress", None),
        ("LAGGING", "bar", None),
        ("RNN", "solid", None),
        ("FLOWING", "solid", [80.0, 90.0, 70.0]),
        ("PLY", "solid", [100.0, 110.0, -40.0]),  # by 30 decades in one increment
        ("VISCOUS", "solid", [80.0, 90.0, 70.0]),
    ],
)
def test_stress_is_that_of_respond_and_the_tangent_its_derivative(laws, umat, name, element, temperature):
    (names, direct, others), umat = ELEMENTS[element], umat.using(name)
    strain, more = path(names), {"temperature": np.array(temperature)} if temperature else {}
    found = umat.drive(T, strain, direct, **more)
    expected = responded(laws[name], T, strain, names, others, 1e-7, **more)
    assert_allclose(found.stress, expected, rtol=0, atol=1e-6 * np.abs(expected).max())

    def stress(nudge):
        step = strain[1], strain[2] - strain[1] + nudge, T[2] - T[1], direct, (temperature or [0, 0])[-2:]
        return umat.call(found.state[0], *step).stress

    differences = np.column_stack([stress(nudge) - stress(-nudge) for nudge in 1e-6 * np.eye(strain.shape[1])]) / 2e-6
    assert_allclose(found.tangent[1], differences, rtol=0, atol=1e-6 * np.abs(differences).max())


@pytest.mark.parametrize(("zero", "constants", "calculix"), [(0, [0], False), (273.15, [273.15, 393.15], True)])
def test_the_cooled_bar_has_its_reference_stress(umat, zero, constants, calculix):
    t, bar = np.linspace(0, 1000, 5), umat.using("COOLED", constants=tuple(map(float, constants)), calculix=calculix)
    stress = bar.drive(t, np.zeros((5, 1)), 1, zero + 120 - t / 10).stress[:, 0]
    assert_allclose(stress, [0.489651, 1.439578, 4.578850, 8.747337], rtol=2e-6)


def test_a_free_expansion_causes_no_stress(umat, laws):
    swelling = thermal_of(laws["WARM"].material).transformed(mandel.rotation(laws["WARM"].axes)).expansion.instantaneous
    strain = np.outer([0, 10, -20], (swelling * mandel.WEIGHTS)[[0, 1, 2, 5, 4, 3]])
    assert np.abs(umat.using("WARM").drive(T, strain, 3, np.array([80.0, 90.0, 60.0])).stress).max() < 1e-6  # Pa
    found = umat.using("VISCOUS").drive(T, 1e-3 * np.array([[0], [10], [-20]]), 1, np.array([80.0, 90.0, 60.0]))
    assert np.abs(found.stress).max() < 1e-10
    assert_allclose(found.state[-1, :6], [-0.02] * 3 + [0] * 3, atol=1e-14)


@pytest.mark.parametrize("name", ["WARM", "REDUCED", "FLOWING"])
def test_strains_near_rounding_get_the_stiffness_at_rest(umat, name):
    shell = umat.using(name)
    found = [shell.drive(T, size * path(ABAQUS[:3]), 2, np.full(3, 80.0)).stress / size for size in (1e-8, 1e-13)]
    assert_allclose(*found, rtol=0, atol=1e-3 * np.abs(found).max())


@pytest.mark.parametrize("name", ["STORED", "REDUCED", "FLOWING"])
def test_the_energies_add_up_to_the_work_and_the_stored_one_is_the_laws(laws, umat, name):
    t, umat = np.linspace(0, 1, 41), umat.using(name)
    strain, temperature = np.outer(t, path(ABAQUS)[1]), np.full(41, 80.0)
    found = umat.drive(t, strain, 3, temperature)
    power = np.append(umat.call(umat.rest(), strain[0], strain[1] / 1e9, t[1] / 1e9, 3, (80, 80)).stress, found.stress)
    assert found.state[-1, -2:].sum() == pytest.approx(np.trapezoid(power.reshape(-1, 6) @ strain[-1], t), rel=1e-3)
    assert (np.diff(found.state[:, -1]) > 0).all()
    sudden = umat.call(umat.rest(), strain[0], strain[1] / 100, 0.0, 3, (80, 80))  # an increment of no time is elastic
    assert sudden.state[-2] == pytest.approx(sudden.stress @ strain[1] / 200, rel=1e-4)


def test_a_state_variable_says_how_far_the_training_range_was_left(umat):
    found = umat.using("REDUCED").drive(T, np.outer([0, 0.04, 0.08], np.eye(6)[1]), 3)
    assert_allclose(found.state[:, 7], [0, 0.3])


@pytest.mark.parametrize("calculix", [False, True])
def test_a_failure_asks_for_a_shorter_increment_and_keeps_the_state(umat, calculix):
    umat = umat.using("REDUCED", calculix=calculix)
    state = umat.drive(T, path(ABAQUS), 3).state[-1]
    failed = umat.call(state, path(ABAQUS)[-1], np.full(6, 1e200), 1.0, 3)
    assert failed.pnewdt == 0.25 and (failed.state == state).all()
    assert np.linalg.eigvalsh(failed.tangent).min() > 0


@pytest.mark.parametrize("name", ["reduced", "ABAQUS_REDUCED", "_REDUCED"])
def test_the_name_chooses_the_law_however_the_solver_passes_it(umat, name):
    stresses = (umat.using(x).drive(T, path(ABAQUS), 3).stress for x in (name, "REDUCED"))
    assert np.array_equal(*stresses)


def test_a_model_that_does_not_fit_is_stopped_with_the_cause(umat, tmp_path):
    (tmp_path / "caller.f90").write_text(CALLER)
    subprocess.run(["gfortran", "caller.f90", umat.library, "-o", "caller"], cwd=tmp_path, check=True)
    for given, words in {  # the name, *DEPVAR, NDI, TEMP, DTEMP, the number of constants, their values, and PNEWDT
        "STEADY 99 1 20 0 1 0 0 -1": None,
        "STEEL 99 1 20 0 1 0 0 9": "no law has the name STEEL",
        "PLY 7 1 20 0 1 0 0 9": f"*DEPVAR must be at least {umat.depvars['PLY']}",
        "SHAPED 99 3 20 0 1 0 0 9": "for trusses only",
        "SHAPED 99 1 293 0 1 0 0 9": "is 293.00 degrees Celsius, and the shift is known only from 0 to 130",
        "PLY 99 1 0 0 1 273.15 0 9": "not above absolute zero",
        "PLY 99 1 20 0 1 20 0 9": "must be 0.0",
        "PLY 99 1 20 0 1 0 0 -1": "CalculiX does not pass the initial temperature",
        "STEADY 99 1 20 5 1 0 0 9": "cannot follow a change of temperature",
    }.items():
        done = subprocess.run([tmp_path / "caller"], input=given, capture_output=True, text=True)
        assert done.returncode == bool(words) and (words or "") in done.stdout, given


def test_one_law_in_free_form_takes_any_name_a_poissons_ratio_and_a_temperature(tmp_path):
    bar = fv.Viscoplastic(3e3, 60.0, 8.0, 1e-3)
    umat = Umat.of(fv.with_thermal(bar, shift=WLF), tmp_path / "law.f90", poisson=0.38, temperature=70.0)
    found = umat.using("ANY").drive(T, path(ABAQUS), 3)
    slower = replace(bar, reference_rate=1e-3 * 10 ** (-88.6 / 91.6), poisson=0.38)
    assert_allclose(found.stress, responded(slower, T, path(ABAQUS), ABAQUS, "fixed", 1e-7), atol=1e-4)
