"""Synthetic extracts of the paper's shape at any scale, and their panel, made once and kept.

    python -m benchmarks.sample [--scale 0.1]

That writes the extracts ahead of time. Otherwise the first benchmark that needs them does.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import polars as pl

from benchmarks.panels import CACHE
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL
from dtrs_pipeline.workspace.folder import Workspace


def parser_with_scale(description: str, default: float = 0.1) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scale", type=float, default=default, help="1 is the paper's size")
    return parser


def extracts(scale: float) -> Path:
    folder = CACHE.resolve() / f"iri-{scale:g}"
    if not folder.exists():
        write_extracts(
            draft := folder.with_name(f"{folder.name}-draft"), SIZES["paper"].scaled(scale)
        )
        draft.rename(folder)
    return folder


def ingest(data: Path, root: Path) -> pl.LazyFrame:
    """Run the first two stages, gates and all, and return their panel."""
    workspace = Workspace.create(root)
    workspace.save_settings(Settings().updated(input={"data": data}))
    for stage in (RAW_EXTRACTS, MONTHLY_PANEL):
        StageRun(stage, workspace).run()
    return pl.scan_parquet(workspace / MONTHLY_PANEL.path)


def panel(scale: float) -> pl.LazyFrame:
    root = CACHE.resolve() / f"panel-{scale:g}"
    if (root / MONTHLY_PANEL.path).exists():
        return pl.scan_parquet(root / MONTHLY_PANEL.path)
    return ingest(extracts(scale), root)


def measured(words: list[Any], checkout: Path | None = None) -> dict[str, float]:
    """Run `dtrs`, or that of another `checkout`. Return its seconds, peak GB and CPU seconds."""
    return measured_command([sys.executable, "-m", "dtrs_pipeline", *words], checkout)


def measured_command(words: list[Any], folder: Path | None = None) -> dict[str, float]:
    command, began = list(map(str, words)), time.perf_counter()
    with TemporaryFile() as printed:
        child, peak = subprocess.Popen(command, cwd=folder, stdout=printed, stderr=printed), 0
        # The peak that the system reports at the end would include this process's, from the fork.
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            status = Path(f"/proc/{child.pid}/status").read_text().partition("VmHWM:")[2].split()
            peak = int(status[0]) * 1024 if status else peak
            time.sleep(0.05)
        if ended[1]:
            printed.seek(0)
            raise RuntimeError(printed.read().decode())
    used = ended[2].ru_utime + ended[2].ru_stime
    return {"seconds": time.perf_counter() - began, "GB": peak / 1e9, "CPU seconds": used}


def peak_gb() -> float:
    """Return this process's resident peak, which needs Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def seconds(*tasks: Callable[[], Any], repeats: int = 1) -> list[float]:
    """Return the least time of each task. They take turns, so that a busy spell hits all alike."""

    def once(task: Callable[[], Any]) -> float:
        began = time.perf_counter()
        task()
        return time.perf_counter() - began

    rounds = [[once(task) for task in tasks] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


if __name__ == "__main__":
    print(extracts(parser_with_scale(__doc__).parse_args().scale))
