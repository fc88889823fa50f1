"""Generalized-α and the energy balance."""

import numpy as np
import pytest

import femvisco as fv
from femvisco.laws.rotated import rotate
from femvisco.micro.reduce.homogenization import cell_law

from models import orders, pulled
from support import MATERIALS, ROOT

ALPHA = {"scheme": "generalized-alpha"}


def ringing(damping, periods=8, **time):
    """A bar in its first mode, which has the angular frequency 1."""
    case = pulled(fv.KelvinVoigt(1.0, 2 * damping), [np.pi / 2], [12], degree=2, traction=0.0)
    return case | {"density": 1.0, "initial": {"velocity": "sin(x)"}, "time": {"end": 2 * np.pi * periods, **time}}


def free_decay(t, damping):
    frequency = np.sqrt(1 - damping**2)
    return np.exp(-damping * t) * np.sin(frequency * t) / frequency


def test_a_thousandth_of_damping_at_forty_steps_a_period():
    result = fv.run(ringing(0.001, step=2 * np.pi / 40, **ALPHA))
    u = result.probes["tip.u"][40:]
    # A damped sine satisfies u₊ = a u − exp(−2ζ step) u₋ whatever its frequency.
    decay = -np.linalg.lstsq(np.column_stack([u[1:-1], u[:-2]]), u[2:])[0][1]
    assert -np.log(decay) / (2 * 2 * np.pi / 40) == pytest.approx(0.001, rel=0.03)
    energy = result.summary["energy"]
    assert energy["initial"] == pytest.approx(np.pi / 8, rel=1e-5)
    assert energy["material_dissipation"] == pytest.approx(np.pi / 8 * -np.expm1(-0.032 * np.pi), rel=0.03)
    assert abs(energy["scheme_dissipation"]) < 0.02 * energy["material_dissipation"] and not result.summary["warnings"]


def test_bdf2_says_that_it_damps_more_than_the_material():
    with pytest.warns(fv.FemviscoWarning, match='scheme = "generalized-alpha"'):
        energy = fv.run(ringing(0.001, step=2 * np.pi / 20)).summary["energy"]
    assert energy["scheme_dissipation"] > 5 * energy["material_dissipation"]


@pytest.mark.parametrize("radius", [0.0, 0.5, 1.0])
def test_generalized_alpha_is_of_second_order(radius):
    runs = (fv.run(ringing(0.1, 1, step=2 * np.pi / n, spectral_radius=radius, **ALPHA)).probes for n in (50, 100, 200))
    errors = [np.abs(probes["tip.u"] - free_decay(probes["t"], 0.1)).max() for probes in runs]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("scheme", ["bdf2", "generalized-alpha"])
def test_adaptive_steps_keep_the_phase_of_a_vibration(scheme):
    probes = fv.run(ringing(0.001, 3, scheme=scheme)).probes
    assert probes["tip.u"] == pytest.approx(free_decay(probes["t"], 0.001), abs=1e-3)


@pytest.mark.filterwarnings("ignore:the time stepping has dissipated")
@pytest.mark.parametrize("scheme", ["bdf2", "generalized-alpha"])
@pytest.mark.parametrize(
    "load", [{"traction": "1 - step(t - 1)"}, {"displacement": "step(t - 0.5)*t"}], ids=["force", "support"]
)
def test_the_balance_of_an_elastic_bar_closes_with_nothing_left_for_the_material(scheme, load):
    case = ringing(0.0, step=0.05, end=3.0, scheme=scheme) | {"body_force": "x*t"}
    case["boundary"][1] = {"where": "right", **load}
    result = fv.run(case)
    energy, first = result.energy, result.summary["energy"]["initial"]
    spent = energy["kinetic"] + energy["stored"] + energy["scheme_dissipation"]
    assert spent == pytest.approx(first + energy["external_work"], rel=1e-6) and energy["stored"][-1] > 0.1


def test_half_the_work_of_slow_creep_is_dissipated():
    case = pulled(fv.Prony(300.0, [2700.0], [100.0], 0.3), [2.0, 1.0], [2, 1], plane="stress")
    energy = fv.run(case | {"time": {"end": 3e4}}).summary["energy"]
    expected = 2 * np.array([1 / 6000 + 0.003, 1 / 600, 0.0015])
    assert [energy[name] for name in ("external_work", "stored", "material_dissipation")] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::femvisco.FemviscoWarning")
def test_a_law_that_does_not_know_its_energy_reports_the_work_done_on_it(tmp_path, capsys):
    result = fv.run(pulled(MATERIALS / "rnn-c.pt", [1.0], [2], traction="0.1*t"), tmp_path)
    energy = result.summary["energy"]
    assert energy["stored"] is None and energy["internal_work"] == energy["external_work"] > 0
    assert np.isnan(result.energy["stored"]).all() and "stored or dissipated" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["viscoplastic", "turned", "layers", "cell", "network", "reduced"])
def test_stored_energy_is_the_potential_of_the_sudden_stress(name):
    flowing = fv.Viscoplastic(None, 0.05, 3.0, 1.0, 0.3, viscoelastic=fv.Prony(1.0, [2.0], [0.5]))
    layers = fv.Laminate([(0.4, flowing), (0.6, fv.Prony(1.0, [2.0], [1.0], 0.2))])

    def reduced():
        from femvisco.laws.reduced.step import ReducedLaw
        from femvisco.micro.reduce.phases import split_phases

        return ReducedLaw(split_phases([cell_law(layers)], [""], 0.05, [1.0])[0].rest)

    law = {
        "viscoplastic": lambda: flowing,
        "turned": lambda: rotate(cell_law(layers), np.eye(3)[[1, 2, 0]]),
        "layers": lambda: cell_law(layers),
        "cell": lambda: cell_law(fv.read_material(MATERIALS / "viscoplastic-inclusion.toml")),
        "network": lambda: fv.read_material(ROOT / "tests/files/format-1/solid-network.pt"),
        "reduced": reduced,
    }[name]()
    strain, change = 0.05 * np.random.default_rng(0).normal(size=(2, 1, 6))
    state = law.update(strain, 0 * strain, np.zeros((1, law.state_size)), 0.3).state
    ends = [strain + sign * 1e-3 * change for sign in (-1, 1)]
    updates = [law.update(end, 0 * end, state, 1e-12) for end in ends]
    energies = [law.stored_energy(end, update.state)[0] for end, update in zip(ends, updates, strict=True)]
    work = np.sum((updates[0].stress + updates[1].stress) * 1e-3 * change)
    assert energies[1] - energies[0] == pytest.approx(work, rel=1e-5) and min(energies) > 0
    assert law.stored_energy(0 * strain, 0 * state) == pytest.approx([0], abs=1e-15)
