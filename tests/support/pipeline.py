"""Running the real command and the real job from tests."""

import io
import json
import shutil
from dataclasses import replace

import dagster as dg
import polars as pl
import xxhash
from typer.testing import CliRunner

from dtrs_pipeline.cli.main import app
from dtrs_pipeline.orchestration.definitions import build_definitions
from dtrs_pipeline.orchestration.launch import QUIET, open_instance
from dtrs_pipeline.orchestration.names import MONTHS_ALONE
from dtrs_pipeline.orchestration.partitions import range_tags
from dtrs_pipeline.orchestration.resource import run_config
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import MANIFEST

QUICK = """
[forecast]
horizon = 3
[search]
ranks = [2]
penalties = [0.1, 1]
correlations = ["ar1"]
[automation]
start = false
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


def deliver(folder, sales):
    """Write a file for each month of `sales`."""
    folder.mkdir(exist_ok=True)
    for rows in sales.partition_by("date"):
        rows.write_csv(folder / f"{rows['date'][0]:%Y-%m}.csv")


def run_stages(root, until=None, **overrides):
    """Run the stages without Dagster, which is quicker. Return the tasks by name."""
    tasks = {}
    for stage in STAGES:
        tasks[stage.name] = StageRun(stage, replace(Workspace.open(root), overrides=overrides))
        tasks[stage.name].summary = tasks[stage.name].run()
        if stage.name == until:
            break
    return tasks


def writes(folder):
    return {p: (p.stat().st_ino, p.stat().st_ctime_ns) for p in folder.rglob("*.*") if p.is_file()}


def written(folder, before):
    return {path.stem for path, mark in writes(folder).items() if before.get(path) != mark}


def from_nothing(live, until=None):
    fresh = live.with_name("fresh")
    fresh.mkdir()
    for name in ("dtrs.toml", "workspace.json"):
        shutil.copy(live / name, fresh)
    run_stages(fresh, until)
    return published(fresh)


def panel_in(files):
    return {name: content for name, content in files.items() if name.startswith("panel/")}


def redone(tasks):
    return {name for name, task in tasks.items() if not task.reused}


def assert_whole(folder):
    """Check a set against its manifest, and return that."""
    manifest = manifest_of(folder)
    files = {p.name: xxhash.xxh3_128_hexdigest(p.read_bytes()) for p in folder.iterdir()}
    del files[MANIFEST]
    assert files == manifest["files"]
    return manifest


def panel_of(data, *arguments):
    """Return what `dtrs inspect --rows` prints, as a table of text."""
    printed = dtrs("inspect", data, "--rows", *arguments).stdout
    return pl.read_csv(io.StringIO(printed), infer_schema=False)


def materialize(root, selection, months=None, settings=None):
    """Do what a click in the UI does: run the selected assets, over a range of months."""
    definitions = build_definitions(root)
    with open_instance(Workspace.open(root)) as instance:
        keys = months or instance.get_dynamic_partitions(MONTHS_ALONE)
        return dg.materialize(
            definitions.assets,
            QUIET | run_config(settings or {}),
            instance,
            definitions.resources,
            selection=selection,
            tags=range_tags(keys[0], keys[-1]),
            raise_on_error=False,
        )


def built(result):
    return {event.asset_key.path[0] for event in result.get_asset_materialization_events()}


def rebuilt(result):
    """Return the assets that did any work. The others only said that they were current."""
    events = result.get_asset_materialization_events()
    return {e.asset_key.path[0] for e in events if e.materialization.metadata["rebuilt"].value}


def checks_of(result, name):
    """Return the results of the check `name` by asset, and by month where there is one."""
    checks = (c for c in result.get_asset_check_evaluations() if c.check_name == name)
    return {check.partition or check.asset_key.path[0]: check for check in checks}


def configure(root, **sections):
    workspace = Workspace.open(root)
    workspace.save_settings(workspace.settings().updated(**sections))


def manifest_of(folder):
    return json.loads((folder / MANIFEST).read_text())


def failure_of(result):
    (event,) = result.get_step_failure_events()
    return event.event_specific_data.error.message


def published(root):
    """Return the bytes of everything that stages publish, but for the time in the manifest."""
    folders = ("panel", "labels", "splits", "model", "evaluation", "staged", "outputs")
    files = (path for name in folders for path in (root / name).rglob("*") if path.is_file())
    return {
        path.relative_to(root).as_posix(): path.read_bytes()
        for path in files
        if path.name != MANIFEST
    }
