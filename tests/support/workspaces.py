"""Fixtures: finished workspaces, and the shortcuts under which the pipeline is tested."""

import shutil
from contextlib import contextmanager

import polars as pl
import pytest

from dtrs_pipeline.stages.data.arrivals import Arrivals, end_run
from dtrs_pipeline.workspace.folder import Workspace
from tests.support import shortcuts
from tests.support.command import QUICK, dtrs
from tests.support.pipeline import deliver, run_on
from tests.support.sales import month_of_sales, monthly_sales


@contextmanager
def shortcuts_taken(with_dagster):
    # Imported here, so that tests of the library and the readers never wait for Dagster.
    from dtrs_pipeline.orchestration.storage import connections_kept

    with connections_kept(), pytest.MonkeyPatch.context() as patch:
        shortcuts.spare_repeated_work(patch)
        if not with_dagster:
            shortcuts.run_without_dagster(patch)
        yield


@pytest.fixture(autouse=True)
def _pipeline_shortcuts(request):
    """In a test that is marked `pipeline`, `dtrs run` starts Dagster only if also marked so."""
    if request.node.get_closest_marker("pipeline"):
        with shortcuts_taken(with_dagster=request.node.get_closest_marker("dagster")):
            yield
    else:
        yield


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A folder with sales.csv and, in `work`, a finished run on it. Not to be changed."""
    folder = tmp_path_factory.mktemp("finished")
    with shortcuts_taken(with_dagster=True):
        result = run_on(monthly_sales(15), folder, "--verbose")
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
def restore_live(tmp_path_factory):
    """A function that puts `live` back as it was, and returns it."""
    folder = tmp_path_factory.mktemp("service") / "live"
    folder.mkdir()
    deliver(folder / "data", pl.concat(map(month_of_sales, range(15))))
    (config := folder / "quick.toml").write_text(QUICK)
    with shortcuts_taken(with_dagster=True):
        dtrs("run", folder / "data", "--workspace", folder / "work", "--config", config)
    kept = shutil.copytree(folder, folder.with_name("kept"))

    def restore():
        shutil.rmtree(folder)
        workspace = Workspace.open(shutil.copytree(kept, folder) / "work")
        Arrivals.of(workspace, workspace.settings()).begin(workspace)
        end_run(workspace)
        return workspace.root

    return restore


@pytest.fixture
def live(restore_live):
    """A workspace in service, with a file per month from 2020-01 to 2021-03 in `../data`.

    It is restored in place, since a workspace knows its data by their path.
    """
    return restore_live()


@pytest.fixture
def data(live):
    return live.parent / "data"
