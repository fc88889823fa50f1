"""Files that the release 84f8918 wrote, for what it added to format 1. Never write them anew.

reduced.pt is the reduced cell of fibres.toml. Each folder NAME-run is of NAME.toml, and particles-resolved is its
resolved run. The expected values are those that the release reached when it resumed these runs.
"""

import shutil
from pathlib import Path

import pytest

import femvisco as fv


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "format-1/84f8918", tmp_path / "copy")


def test_a_reduced_cell_gives_the_stress_that_it_gave_in_the_release(stored):
    response = fv.respond(stored / "reduced.pt", t=[0, 1, 2, 3], strain_xy=[0, 0.02, 0.02, -0.01], tolerance=1e-5)
    assert response["stress_xy"][1:] == pytest.approx([0.0088654357, 0.0037077351, -0.0101703152], rel=1e-4)
    assert "SUBROUTINE UMAT" in fv.export(stored / "reduced.pt", to="umat")


@pytest.mark.filterwarnings("ignore::femvisco.FemviscoWarning")
@pytest.mark.parametrize(
    ("folder", "begun", "end", "column", "released"),
    [
        # These steps are adaptive, so the results agree to the tolerance times the peak.
        ("adaptive-run", 1.5, 3.0, "tip.u", pytest.approx(-0.0143191, abs=1e-3 * 0.7)),
        ("heated-run", 1.0, 2.0, "tip.ux", pytest.approx(-0.00216528, rel=1e-2)),
        ("pressure-run", 0.3, 0.5, "tip.uy", pytest.approx(-0.0398324774, rel=1e-3)),
        ("particles-run", 0.2, 0.3, "tip.ux", pytest.approx(0.0344519092, rel=1e-7)),
        ("particles-resolved", 0.2, 0.3, "tip.uz", pytest.approx(0.00400203189, rel=1e-7)),
        ("flowing-run", 0.1, 0.2, "tip.ux", pytest.approx(0.02407617, rel=1e-4)),
        ("reduced-run", 0.5, 0.7, "right.reaction_x", pytest.approx(0.0182319518, rel=1e-3)),
    ],
)
def test_a_run_resumes_to_the_result_of_the_release(stored, capsys, folder, begun, end, column, released):
    name, kind = folder.split("-")
    case = fv.read_case(stored / f"{name}.toml", time={"end": end})
    probes = fv.run(case, stored / folder, resume=True, resolved=kind == "resolved", report=False).probes
    assert f"Resuming from t = {begun:g}." in capsys.readouterr().out
    assert (probes["t"][0], probes["t"][-1]) == (0, end)
    assert probes[column][-1] == released
