"""Running the stages from tests, and looking at what they leave."""

import json
import shutil
from dataclasses import replace

import xxhash

from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import MANIFEST
from tests.support.command import QUICK, dtrs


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
    tasks, workspace = {}, replace(Workspace.open(root), overrides=overrides)
    for stage in STAGES:
        tasks[stage.name] = StageRun(stage, workspace)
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


def configure(root, **sections):
    workspace = Workspace.open(root)
    workspace.save_settings(workspace.settings().updated(**sections))


def manifest_of(folder):
    return json.loads((folder / MANIFEST).read_text())


def published(root):
    """Return the bytes of everything that stages publish, but for the time in the manifest."""
    folders = ("panel", "labels", "splits", "model", "evaluation", "staged", "outputs")
    files = (path for name in folders for path in (root / name).rglob("*") if path.is_file())
    return {
        path.relative_to(root).as_posix(): path.read_bytes()
        for path in files
        if path.name != MANIFEST
    }
