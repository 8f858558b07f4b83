import shutil

import pytest

from dtrs_pipeline.workspace.folder import Workspace
from tests.support.pipeline import run_on
from tests.support.sales import monthly_sales


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A folder with sales.csv and, in `work`, a finished run on it. Not to be changed."""
    folder = tmp_path_factory.mktemp("finished")
    result = run_on(monthly_sales(15), folder)
    (folder / "printed.txt").write_text(result.output)
    return folder


@pytest.fixture
def work(finished, tmp_path):
    """A copy of the finished workspace, reading its own copy of the sales."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    workspace = Workspace.open(tmp_path / "work")
    workspace.save_settings(workspace.settings().updated(input={"data": tmp_path / "sales.csv"}))
    return workspace.root
