"""What users have given cannot be made again, so each format of `given/` must stay readable."""

import shutil
from datetime import date
from pathlib import Path

import pytest

from dtrs_pipeline.workspace.adjustments import TypedLine, read_revision
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.plan import kept_plan, plan_in_force
from tests.support.pipeline import configure

SAMPLES = sorted(Path(__file__).with_name("given").iterdir())
IN_THE_FILE = TypedLine(
    action="scale", product="001", first="2021-04", last="2021-05", value="1.25"
)
ON_THE_SHEET = TypedLine(
    action="set", store="s0", first="2021-04-05", value="400", note="a fair", per="month"
)


@pytest.fixture(params=SAMPLES, ids=lambda folder: folder.name)
def workspace(request, tmp_path):
    shutil.copytree(request.param, tmp_path / "given")
    (tmp_path / "dtrs.toml").touch()
    return Workspace.create(tmp_path)


def test_stored_adjustments_read_as_they_were_typed(workspace):
    latest = read_revision(workspace)
    assert (latest.number, latest.lines) == (2, (IN_THE_FILE, ON_THE_SHEET))
    assert (latest.file, latest.line_numbers) == (Path("/srv/shop/changes.csv"), [2, 3])
    assert latest.sheets == {"0": (ON_THE_SHEET,)}
    assert read_revision(workspace, 1).lines == (IN_THE_FILE,)


def test_a_stored_plan_stays_in_force_without_its_file(workspace):
    configure(workspace.root, input={"plan": Path("/srv/shop/plan.csv")})
    assert plan_in_force(workspace).read_text().splitlines()[1] == "s0,000,2021-05,deal"
    assert kept_plan(workspace).origin == date(2021, 3, 1)
