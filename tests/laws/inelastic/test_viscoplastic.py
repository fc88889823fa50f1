import numpy as np
import pytest

import femvisco as fv
from femvisco.laws.point.driver import drive
from femvisco.micro.solve.layered import LayeredLaw


def test_relaxation_follows_the_closed_form():
    modulus, strength, n, rate, strain = 3.0, 0.1, 4.0, 0.5, 0.05
    t = np.linspace(0, 1, 11)
    stress = drive(fv.Viscoplastic(modulus, strength, n, rate), t, np.full((1, 11, 1), strain)).stress
    decay = (modulus * strain / strength) ** (1 - n) + (n - 1) * modulus * rate / strength * t
    assert stress[0, :, 0] == pytest.approx(strength * decay ** (1 / (1 - n)), rel=1e-5)


@pytest.mark.parametrize("poisson", [None, 0.3])
@pytest.mark.parametrize("dt", [1e-6, 1e-2, 1e3])
def test_layers_stepped_together_equal_layers_stepped_one_by_one(poisson, dt):
    laws = [fv.Viscoplastic(5.0, 0.1, 10.0, 1.0, poisson), fv.Viscoplastic(1.0, 0.2, 1.0, 3.0, poisson)]
    together = LayeredLaw(np.array([0.3, 0.7]), laws)
    # A laminate of one layer is that layer, but hides its kind.
    apart = LayeredLaw(together.fractions, [laws[0], LayeredLaw(np.ones(1), laws[1:])])
    strains = np.random.default_rng(0).normal(size=(2, 8, together.components)) * np.linspace(0, 0.2, 8)[:, None]
    results = []
    for law in (together, apart):
        state = np.zeros((8, law.state_size))
        for strain in strains:
            stress, state, tangent = law.update(strain, strain / dt, state, dt, tangent=True)
        results.append([stress, tangent, state[:, : law.coordinates]])
    for own, other in zip(*results, strict=True):
        assert own == pytest.approx(other, abs=1e-8)


POLYMER = {
    "model": "prony",
    "long_term_modulus": 300.0,
    "branch_moduli": [1500.0, 900.0],
    "relaxation_times": [0.3, 40],
}
FLOW = {"yield_stress": 20.0, "exponent": 6.0, "reference_rate": 1e-3}


@pytest.mark.parametrize("poisson", [None, 0.38])
def test_a_viscoelastic_law_in_series_with_flow_has_the_reference_stresses(poisson, tmp_path):
    card = {"model": "viscoplastic", "viscoelastic": POLYMER, **FLOW} | ({"poisson": poisson} if poisson else {})
    fv.write_material(fv.read_material(card), tmp_path / "law.toml")
    t, strain = [0, 5, 10, 100, 1e4], [0, 0.015, 0.03, 0.03, 0.03]
    stress = fv.respond(tmp_path / "law.toml", t=t, strain=strain)["stress_xx" if poisson else "stress"]
    assert stress[1:] == pytest.approx([17.837537, 23.174400, 5.700463, 4.274180], rel=1e-5)


def anisotropic():
    stiff = fv.KelvinVoigt(9000.0, 500.0, poisson=0.2)
    return fv.homogenize(fv.Laminate([(0.5, fv.read_material(POLYMER | {"poisson": 0.4})), (0.5, stiff)]))


@pytest.mark.parametrize("dt", [1e-6, 1.0, 1e8])
@pytest.mark.parametrize("make", [anisotropic, lambda: fv.KelvinVoigt(900.0, 50.0, poisson=0.3)])
def test_a_step_obeys_both_the_linear_law_and_the_flow_rule(make, dt):
    linear = make()
    law = fv.Viscoplastic(viscoelastic=linear, **FLOW)
    strain = np.random.default_rng(0).normal(size=(20, 6)) * np.logspace(-4, 0, 20)[:, None]
    stress, state, tangent = law.update(strain, strain / dt, np.zeros((20, law.state_size)), dt, tangent=True)
    elastic, deviator = strain - state[:, :6], stress - np.outer(stress[:, :3].mean(axis=1), [1, 1, 1, 0, 0, 0])
    alone = linear.update(elastic, elastic / dt, np.zeros((20, linear.state_size)), dt)
    von_mises = np.sqrt(1.5) * np.linalg.norm(deviator, axis=1, keepdims=True)
    assert state[:, :6] == pytest.approx(dt * 1e-3 * (von_mises / 20) ** 6 * 1.5 * deviator / von_mises, rel=1e-7)
    assert stress == pytest.approx(alone.stress, rel=1e-7) and state[:, 6:] == pytest.approx(alone.state, rel=1e-7)
    nudge = 1e-4 * strain[:, ::-1]
    ahead, behind = (law.update(x, x / dt, 0 * state, dt).stress for x in (strain + nudge, strain - nudge))
    assert np.einsum("pij,pj->pi", tangent, 2 * nudge) == pytest.approx(ahead - behind, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "either modulus"),
        ({"modulus": 1.0, "viscoelastic": POLYMER}, "either modulus"),
        ({"viscoelastic": {"model": "viscoplastic", "modulus": 1.0, **FLOW}}, "must be a linear law"),
        ({"viscoelastic": POLYMER | {"poisson": 0.3}, "poisson": 0.3}, "Remove poisson"),
    ],
)
def test_a_card_needs_exactly_one_linear_part(keys, words):
    with pytest.raises(fv.InputError, match=words):
        fv.read_material({"model": "viscoplastic", **FLOW, **keys})
