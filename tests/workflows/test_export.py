import numpy as np
import pytest
from numpy.testing import assert_allclose

import femvisco as fv

from models import WLF, spelled_out
from support import MATERIALS

POLYMER = fv.Isotropic(fv.Prony(3000.0, [1000.0], [5.0]), fv.Prony(100.0, [600.0, 300.0], [0.1, 5.0]))
LAMINATE = fv.Laminate([(0.5, POLYMER), (0.5, fv.Elastic(7e4, poisson=0.2))])
WARM = fv.with_thermal(POLYMER, expansion=6e-5, shift=WLF)
TABLE = fv.ShiftTable(20.0, [0.0, 20.0, 60.0], [1.5, 0.0, -2.0])
MEMORY = {"expansion": 6e-5, "expansion_memory": {"times": [3.0], "strains": [1e-5]}}


def commands(deck, comment):
    return [line.replace(" ", "").split(",") for line in deck.splitlines() if not line.startswith(comment)]


def test_abaqus_card():
    lines = commands(fv.export(POLYMER, to="abaqus", name="epoxy"), "**")
    assert lines[:2] == [["*MATERIAL", "NAME=EPOXY"], ["*ELASTIC", "MODULI=INSTANTANEOUS"]]
    assert_allclose(np.array(lines[2], float), [36000 / 13, 5 / 13])  # K = 4000, G = 1000
    assert lines[3] == ["*VISCOELASTIC", "TIME=PRONY"]
    assert_allclose(np.array(lines[4:], float), [[0.6, 0, 0.1], [0.3, 0.25, 5]])
    assert max(len(cell) for line in lines for cell in line) <= 20


def test_the_card_of_the_abaqus_benchmarks_rod():
    # E(t) = 1000 + 9000 exp(−t) at a constant K gives G = 3KE / (9K − E) in the Laplace domain.
    bulk, instant, long_term = 1e5, 3e5 * 1e4 / (9e5 - 1e4), 3e5 * 1e3 / (9e5 - 1e3)
    law = fv.Isotropic(fv.Elastic(bulk), fv.Prony(long_term, [instant - long_term], [(9e5 - 1e4) / (9e5 - 1e3)]))
    lines = commands(fv.export(law, to="abaqus"), "**")
    assert_allclose(np.array(lines[2] + lines[4], float), [1e4, 0.483333, 0.901001, 0, 0.989989], rtol=1e-6)


def test_ansys_card():
    lines = commands(fv.export(POLYMER, to="ansys", number=7), "!")
    assert [line[:3] for line in lines[:2]] == [["MP", "EX", "7"], ["MP", "PRXY", "7"]]
    assert_allclose([float(line[3]) for line in lines[:2]], [36000 / 13, 5 / 13])
    assert [",".join(lines[i]) for i in (2, 5)] == ["TB,PRONY,7,1,2,SHEAR", "TB,PRONY,7,1,1,BULK"]
    data = [line[1:] for line in lines if line[0] == "TBDATA"]
    assert_allclose(np.array(data, float), [[1, 0.6, 0.1], [3, 0.3, 5], [1, 0.25, 5]])


def test_the_table_is_the_one_that_ansys_writes(reference_data):
    theirs = commands((reference_data / "pyvisco/prony_terms.MPL").read_text(), "/")
    values = np.array([x for line in theirs if line[0] == "TBDATA" for x in line[2:]], float)
    ratios, times = values.reshape(-1, 2).T
    law = fv.Isotropic(fv.Elastic(5.0), fv.Prony(1 - ratios.sum(), ratios, times))
    ours = commands(fv.export(law, to="ansys"), "!")
    assert [cell[:4] for cell in ours[2][3:]] == next(line for line in theirs if line[0] == "TB")[3:]
    assert_allclose(np.array([x for line in ours[3:] for x in line[2:]], float), values, rtol=1e-11)


def test_a_law_is_judged_by_what_it_does_not_by_its_model():
    laminate = fv.Laminate([(0.3, POLYMER), (0.7, POLYMER)])
    lines = commands(fv.export(laminate, to="abaqus"), "**")
    assert_allclose(np.array(lines[4:], float), [[0.6, 0, 0.1], [0.3, 0.25, 5]], atol=1e-9)


def test_an_elastic_law_has_no_series():
    for form in ("abaqus", "ansys"):
        assert "PRONY" not in fv.export(fv.Elastic(2.0), to=form, poisson=0.3)


def test_a_fluids_ratios_never_sum_past_one():
    lines = commands(fv.export(fv.Prony(0.0, [1.0] * 6, range(1, 7), poisson=0.3), to="ansys"), "!")
    assert 1 - 1e-11 < sum(float(line[2]) for line in lines[3:9]) <= 1


@pytest.mark.parametrize(
    ("law", "form", "cause"),
    [
        (LAMINATE, "abaqus", "anisotropic.*--to umat"),
        (LAMINATE, "ansys", "anisotropic.*--to umat"),
        (fv.KelvinVoigt(1.0, 0.1, poisson=0.3), "ansys", "dashpot.*--to umat"),
        (fv.Prony(0.0, [1.0], [1.0], poisson=0.3), "abaqus", "fluid.*--to umat"),
        (fv.Prony(1.0, [1.0], [1.0]), "abaqus", "--poisson"),
        (MATERIALS / "viscoplastic.toml", "umat", "not linear.*femvisco train"),
        (MATERIALS / "epoxy.toml", "ansys", "not a linear law.*--to umat"),
        (fv.with_thermal(POLYMER, shift=TABLE), "abaqus", "table.*--to umat.*--temperature"),
        (fv.with_thermal(POLYMER, expansion=[0, 0, 0, 0, 0, 1e-5]), "ansys", "shear components.*--to umat"),
        (fv.read_material({"material": POLYMER, **MEMORY}), "abaqus", "memory.*--to umat.*--temperature"),
        (fv.Laminate([(0.5, WARM), (0.5, POLYMER)]), "umat", "each temperature has a law of its own.*--temperature"),
        ([POLYMER, LAMINATE], "abaqus", "law 2: .*anisotropic"),
        ([MATERIALS / "sls.toml"] * 2, "umat", "SLS and SLS cannot be told apart.*--name"),
        (POLYMER, "abacus", 'Did you mean "abaqus"'),
    ],
)
def test_what_a_format_cannot_hold_is_refused_with_the_alternative(law, form, cause, tmp_path):
    with pytest.raises(fv.InputError, match=cause):
        fv.export(law, tmp_path / "deck", to=form)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("form", "comment"), [("abaqus", "**"), ("ansys", "!"), ("umat", "!")])
def test_a_files_name_stays_text(form, comment, tmp_path, cli):
    decks = []
    for name in ("plain.toml", "résine, 1\n*STEP $ FINISH &.toml"):
        fv.write_material(POLYMER, tmp_path / name)
        assert cli("export", tmp_path / name, "--to", form, "-o", tmp_path / "deck")[0] == 0
        decks.append((tmp_path / "deck").read_text("ascii"))
    assert commands(decks[1].replace("RESINE__1__STEP___FINISH__", "PLAIN"), comment) == commands(decks[0], comment)
    assert "$" not in decks[1]
    assert cli("export", tmp_path / name, "--to", form, "--name", "a,b", "-o", tmp_path / "deck")[0] == 2


def after(lines, *start):
    """The numbers of the line after the one that starts so."""
    return np.array(lines[[line[: len(start)] for line in lines].index(list(start)) + 1][-3:], float)


@pytest.mark.parametrize(("kelvin", "zero"), [(False, 0.0), (True, 273.15)])
def test_abaqus_gets_the_shifts_and_expansions_of_several_laws(kelvin, zero):
    glassy = fv.with_thermal(POLYMER, expansion=[1e-5, 2e-5, 3e-5], shift=fv.Arrhenius(25.0, 1.2e5))
    lines = commands(fv.export([WARM, glassy], to="abaqus", name=["a", "b"], kelvin=kelvin), "**")
    material = ["*MATERIAL", "*ELASTIC", "*VISCOELASTIC", "*TRS", "*EXPANSION"]
    assert [line[0] for line in lines if line[0][0] == "*"] == ["*PHYSICALCONSTANTS", *material, *material]
    assert_allclose(after(lines, "*TRS", "DEFINITION=WLF"), [80 + zero, 8.86, 101.6])
    assert_allclose(after(lines, "*EXPANSION"), [6e-5])
    assert_allclose(after(lines, "*EXPANSION", "TYPE=ORTHO"), [1e-5, 2e-5, 3e-5])
    # Abaqus divides the time by A, with ln A = E / R (1 / (T − zero) − 1 / (T₀ − zero)).
    lowest, gas = (float(cell.split("=")[1]) for cell in lines[0][1:])
    reference, energy = after(lines, "*TRS", "DEFINITION=ARRHENIUS")
    factor = np.exp(energy / gas * (1 / (60 + zero - lowest) - 1 / (reference - lowest)))
    assert_allclose(glassy.at_temperature(60.0).alpha.min() * factor, 1 / 5)


@pytest.mark.parametrize(("kelvin", "zero"), [(False, 0.0), (True, 273.15)])
def test_ansys_gets_the_shifts_and_expansions_of_several_laws(kelvin, zero):
    # The example of the user shift in ANSYS's manual: with this H/R, the law is twice as fast at 280 °C as at 0 °C.
    scaled_energy = np.log(2) * 273.15 * 553.15 / 280
    glassy = fv.with_thermal(POLYMER, expansion=[1e-5, 2e-5, 3e-5], shift=fv.Arrhenius(0, 8.314462618 * scaled_energy))
    assert_allclose(glassy.at_temperature(280.0).alpha.min(), 2 / 5)
    lines = commands(fv.export([WARM, glassy], to="ansys", number=4, kelvin=kelvin), "!")
    assert lines[0][0] == "TOFFST" and float(lines[0][1]) == 273.15 - zero
    assert_allclose(after(lines, "TB", "SHIFT", "4", "1", "3", "WLF"), [80 + zero, 8.86, 101.6])
    assert_allclose(after(lines, "TB", "SHIFT", "5", "1", "2", "TN"), [1, zero, scaled_energy])
    expansions = {line[1] + line[2]: float(line[3]) for line in lines if line[1].startswith("ALP")}
    assert expansions == pytest.approx({"ALPX4": 6e-5, "ALPX5": 1e-5, "ALPY5": 2e-5, "ALPZ5": 3e-5})


def test_a_law_for_one_temperature_has_its_times_and_nothing_thermal(tmp_path, cli):
    fv.write_material(fv.with_thermal(WARM, shift=TABLE), tmp_path / "law.toml")
    assert cli("export", tmp_path / "law.toml", "--to", "abaqus", "--temperature", 40, "-o", tmp_path / "deck")[0] == 0
    lines = commands((tmp_path / "deck").read_text(), "**")
    assert_allclose(np.array(lines[4:], float), [[0.6, 0, 0.01], [0.3, 0.25, 0.5]])


def test_only_what_femvisco_trained_is_written_and_a_nonlinear_bar_stays_one():
    with pytest.raises(fv.InputError, match=r"not made by femvisco train.*femvisco run --law"):
        fv.export(fv.TorchScriptLaw(spelled_out()), to="umat")
    with pytest.raises(fv.InputError, match=r"poisson cannot be added.*train it again"):
        fv.export(MATERIALS / "rnn-c.pt", to="umat", poisson=0.3)


def test_a_learned_linear_law_is_written_with_its_present_weights():
    from femvisco.learn.passive.modules import PoleModule

    module = PoleModule.of(fv.Prony(100.0, [300.0], [2.0]).relaxation).requires_grad_(False)
    metadata = {"pole_residue": module.pole_residue()}
    module.log_rates += np.log(4)
    lines = commands(fv.export(fv.TorchScriptLaw(module, metadata), to="abaqus", poisson=0.3), "**")
    assert_allclose(np.array(lines[4:], float), [[0.75, 0.75, 0.5]])
