"""Running the real command and the real job from tests."""

import io

import dagster as dg
import polars as pl
from typer.testing import CliRunner

from dtrs_pipeline.cli.main import app
from dtrs_pipeline.orchestration.definitions import build_definitions
from dtrs_pipeline.orchestration.launch import QUIET, open_instance
from dtrs_pipeline.orchestration.partitions import NAME, range_tags
from dtrs_pipeline.workspace.folder import Workspace

QUICK = """
[forecast]
horizon = 3
[search]
ranks = [2]
penalties = [0.1, 1]
correlations = ["ar1"]
"""


def dtrs(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_on(sales, folder, *arguments, config="", status=0):
    """Run a table through the pipeline with a small search, in the workspace `folder / "work"`."""
    folder.mkdir(exist_ok=True)
    sales.write_csv(folder / "sales.csv")
    (folder / "quick.toml").write_text(QUICK + config)
    options = ("--workspace", folder / "work", "--config", folder / "quick.toml")
    return dtrs("run", folder / "sales.csv", *options, *arguments, status=status)


def panel_of(data, *arguments):
    """Return what `dtrs inspect --rows` prints, as a table of text."""
    printed = dtrs("inspect", data, "--rows", *arguments).stdout
    return pl.read_csv(io.StringIO(printed), infer_schema=False)


def materialize(root, selection, months=None):
    """Do what a click in the UI does: run the selected assets, over a range of months."""
    definitions = build_definitions(root)
    with open_instance(Workspace.open(root)) as instance:
        keys = months or instance.get_dynamic_partitions(NAME)
        return dg.materialize(
            definitions.assets,
            QUIET,
            instance,
            definitions.resources,
            selection=selection,
            tags=range_tags(keys[0], keys[-1]),
            raise_on_error=False,
        )


def built(result):
    return {event.asset_key.path[0] for event in result.get_asset_materialization_events()}


def failure_of(result):
    (event,) = result.get_step_failure_events()
    return event.event_specific_data.error.message


def published(root):
    """Return the bytes of everything that stages publish."""
    folders = ("panel", "labels", "splits", "model", "evaluation", "outputs")
    files = (path for name in folders for path in (root / name).rglob("*") if path.is_file())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}
