import numpy as np
import pytest
from numpy.testing import assert_allclose

import femvisco as fv
from femvisco.laws.interface import TrainingRange
from femvisco.micro.describe.turning import turned

from support import MATERIALS, python

SOLID = fv.Elastic(2.6, poisson=0.3)  # G = 1, λ = 1.5


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_relaxation_after_a_sudden_strain(tmp_path, cli):
    (tmp_path / "law.toml").write_text(
        'model = "prony"\nlong_term_modulus = 1.0\nbranch_moduli = [2.0]\nrelaxation_times = [0.5]'
    )
    (tmp_path / "in.csv").write_text("Time [ms];Strain [%]\n0;1\n100;1\n2000;1\n")
    status, _, err = cli("respond", tmp_path / "law.toml", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    out = table(tmp_path / "out.csv")
    assert status == 0 and "from ms to s" in err
    assert out.dtype.names == ("t", "strain", "strain_rate", "stress")
    assert_allclose(out["stress"], 0.01 * (1 + 2 * np.exp(-np.array([0, 0.1, 2]) / 0.5)), rtol=1e-6)


def test_creep_of_the_papers_cell():
    t = np.array([0, 0.01, 0.1, 1])
    out = fv.respond(MATERIALS / "two-phase.toml", t=t, stress=np.ones(4))
    assert_allclose(out["strain"], (1 - np.exp(-10 * t)) / 2 + (1 - np.exp(-15 * t)) / 6, atol=1e-6)


def test_a_given_rate_is_used():
    t = np.linspace(0, 1, 5)
    out = fv.respond(fv.KelvinVoigt(1.0, 0.5), {"t": t, "strain": t**3, "strain_rate": 3 * t**2})
    assert_allclose(out["stress"], t**3 + 1.5 * t**2, atol=1e-12)


def test_a_rate_that_is_not_the_strains_is_reported():
    t = np.linspace(0, 1, 9)
    with pytest.warns(fv.FemviscoWarning, match="strain_rate is not the rate of strain"):
        fv.respond(fv.KelvinVoigt(1.0, 0.5), t=t, strain=t, strain_rate=np.full(9, 60.0))


def test_rod_under_sudden_stress_matches_the_abaqus_benchmark():
    shear = 3e5 * 1e4 / (9e5 - 1e4)
    g, tau = 0.901001, 0.989989
    law = fv.Isotropic(fv.Elastic(1e5), fv.Prony(shear * (1 - g), [shear * g], [tau]))
    t = np.array([0, 1, 10, 50.0])
    out = fv.respond(law, t=t, stress=np.full(4, 100.0))
    assert_allclose(out["strain_xx"], 0.1 * (1 - 0.9 * np.exp(-t / 10)), rtol=1e-5)


@pytest.mark.parametrize(
    ("columns", "others", "expected"),
    [
        ({"strain_xx": 1}, None, {"stress_xx": 3.5, "stress_yy": 1.5, "strain_yy": 0}),
        ({"strain_xx": 1}, "free", {"stress_xx": 2.6, "stress_yy": 0, "strain_yy": -0.3}),
        ({"strain": 1}, None, {"stress_xx": 2.6, "strain_zz": -0.3}),
        ({"stress_xx": 3.5}, "fixed", {"strain_xx": 1, "stress_zz": 1.5}),
        ({"stress_xy": 1}, None, {"strain_xy": 0.5, "strain_xx": 0}),
        ({"strain_xz": 0.5}, None, {"stress_xz": 1, "stress_yz": 0}),
        ({"gamma_12": 1}, None, {"strain_xy": 0.5, "stress_xy": 1}),
        ({"strain_zz": 0, "stress_xx": 1}, None, {"stress_zz": 0.3, "stress_yy": 0}),
        ({"strain_xx": 1, "stress_xx": np.nan}, None, {"stress_xx": 3.5}),
    ],
)
def test_control_by_component(columns, others, expected, capsys):
    out = fv.respond(SOLID, {"t": [0, 1]} | {name: [0, x] for name, x in columns.items()}, others=others)
    assert {name: out[name][-1] for name in expected} == pytest.approx(expected, abs=1e-9)
    assert "The history does not name" in capsys.readouterr().out


def test_six_columns_as_one_array():
    out = fv.respond(SOLID, t=[0, 1], strain=[np.zeros(6), [0, 0, 0, 0.1, 0.2, 0.3]])
    assert [out[f"stress_{axes}"][1] for axes in ("yz", "xz", "xy")] == pytest.approx([0.2, 0.4, 0.6])


@pytest.mark.parametrize(
    ("law", "columns", "cause"),
    [
        (fv.Elastic(1.0), {"strain_xx": [0, 1]}, "this material is a bar"),
        (SOLID, {"strain": [0, 1], "stress_yy": [0, 1]}, "Name a component in all or none"),
        (SOLID, {"strian": [0, 1]}, "no column is named strain or stress"),
        (SOLID, {"strain": [0, 1, 2]}, "the same length"),
        (SOLID, {"strain": [0, 1j]}, "real numbers"),
        (SOLID, {"strain": [0, np.inf]}, "row 1"),
    ],
)
def test_refusals(law, columns, cause):
    with pytest.raises(fv.InputError, match=cause):
        fv.respond(law, t=[0, 1], **columns)


def test_the_history_is_never_overwritten(tmp_path, cli):
    history = tmp_path / "in.csv"
    history.write_text("t,strain\n0,0\n1,1\n")
    status, _, err = cli("respond", MATERIALS / "sls.toml", history, "-o", history)
    assert status == 2 and "would be lost" in err and history.read_text() == "t,strain\n0,0\n1,1\n"


def test_two_ranks_write_and_speak_once(tmp_path):
    (tmp_path / "in.csv").write_text("t,strain\n0,0\n1,1\n")
    card = MATERIALS / "two-phase.toml"
    done = python("-m", "femvisco", "respond", card, "in.csv", "-o", "out.csv", ranks=2, cwd=tmp_path)
    assert done.stdout.count("Wrote") == 1
    assert_allclose(table(tmp_path / "out.csv")["stress"], fv.respond(card, tmp_path / "in.csv")["stress"])


@pytest.mark.filterwarnings("ignore::femvisco.FemviscoWarning")
def test_a_machines_force_and_extension(tmp_path, cli):
    (tmp_path / "law.toml").write_text('model = "elastic"\nmodulus = 2000.0')
    (tmp_path / "in.csv").write_text("Time,Weg A,Load\n(s),(mm),(kN)\n0,0,0\n1,0.1,0.2\n")
    command = "respond", tmp_path / "law.toml", tmp_path / "in.csv", "-o", tmp_path / "out.csv"
    status, out, _ = cli(*command, "--length", "50", "--column", "extension=Weg A")
    assert status == 0 and 'strain from "Weg A". Not read: "Load"' in out
    assert_allclose(table(tmp_path / "out.csv")["stress"], [0, 4])
    status, out, _ = cli(*command, "--area", "20 mm^2")
    assert status == 0 and "is in MPa" in out
    assert_allclose(table(tmp_path / "out.csv")["strain"], [0, 0.005])


def test_a_rheometers_shear_strain_is_the_engineering_one():
    out = fv.respond(SOLID, {"t": [0, 1], "Shear strain": [0, 0.2]})
    assert (out["strain_xy"][1], out["stress_xy"][1], out["stress_xx"][1]) == pytest.approx((0.1, 0.2, 0))


def test_the_stress_is_prescribed_if_it_alone_is_named():
    out = fv.respond(fv.Elastic(4.0), t=[0, 1], strain=[0, 0.1], stress=[0, 2], columns={"stress": "stress"})
    assert out["strain"][1] == pytest.approx(0.5)


@pytest.mark.filterwarnings("error::femvisco.FemviscoWarning")
def test_the_training_range_of_a_rotated_law_is_checked_in_its_own_axes():
    class Learned(fv.Law):
        components, state_size = 6, 0
        training_range = TrainingRange(np.outer([-1, 1], [0.1, *[0.01] * 5]), np.outer([-1, 1], np.ones(6)))

        def update(self, strain, strain_rate, state, dt, *, tangent=False):
            return SOLID.update(strain, strain_rate, state, dt, tangent=tangent)

    along_y = turned(Learned(), np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]))
    fv.respond(along_y, t=[0, 1], strain_yy=[0, 0.05])
    with pytest.warns(fv.FemviscoWarning, match=r"strain_yy reached 0\.05"):
        fv.respond(along_y, t=[0, 1], strain_xx=[0, 0.05])
