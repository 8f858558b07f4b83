import shutil

import polars as pl
import pytest

from dtrs_pipeline.stages.arrivals import Arrivals, end_run
from dtrs_pipeline.workspace.folder import Workspace
from tests.support import shortcuts
from tests.support.hurried.dagster_storage import hurry_dagsters_storage
from tests.support.pipeline import QUICK, deliver, dtrs, run_on
from tests.support.sales import month_of_sales, monthly_sales


@pytest.fixture(scope="session", autouse=True)
def _shortcuts():
    hurry_dagsters_storage()
    with pytest.MonkeyPatch.context() as patch:
        shortcuts.spare_great_expectations(patch)
        shortcuts.draw_each_plot_once(patch)
        yield


@pytest.fixture(autouse=True)
def _shared_fits():
    with pytest.MonkeyPatch.context() as patch:
        shortcuts.fit_each_history_once(patch)
        yield


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A folder with sales.csv and, in `work`, a finished run on it. Not to be changed."""
    folder = tmp_path_factory.mktemp("finished")
    result = run_on(monthly_sales(15), folder)
    (folder / "printed.log").write_text(result.output)
    return folder


@pytest.fixture
def work(finished, tmp_path):
    """A copy of the finished workspace, reading its own copy of the sales."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    workspace = Workspace.open(tmp_path / "work")
    workspace.save_settings(workspace.settings().updated(input={"data": tmp_path / "sales.csv"}))
    return workspace.root


@pytest.fixture(scope="session")
def _in_service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service") / "live"
    folder.mkdir()
    deliver(folder / "data", pl.concat(map(month_of_sales, range(15))))
    (folder / "quick.toml").write_text(QUICK)
    dtrs("run", folder / "data", "--workspace", folder / "work", "--config", folder / "quick.toml")
    return folder, shutil.copytree(folder, folder.with_name("kept"))


@pytest.fixture
def live(_in_service):
    """A workspace in service, with a file per month from 2020-01 to 2021-03 in `../data`.

    It is restored in place, since a workspace knows its data by their path.
    """
    folder, kept = _in_service
    shutil.rmtree(folder)
    workspace = Workspace.open(shutil.copytree(kept, folder) / "work")
    Arrivals.of(workspace, workspace.settings()).begin(workspace)
    end_run(workspace)
    return workspace.root


@pytest.fixture
def data(live):
    return live.parent / "data"
