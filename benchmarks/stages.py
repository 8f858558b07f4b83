"""Time and peak memory of each stage of the real job.

    python -m benchmarks.stages [--scale 1] [--against 0.1] [--period week] [--peer CHECKOUT]
                                [--one-more] [--commands]

Each run has a process of its own. Memory is its resident peak, which needs Linux.
At scale 1 the extracts take 11 GB of disk and the workspace some 15 GB more, until it is removed.
"""

import argparse
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from benchmarks.deliveries import deliver_all_but_the_last_month, deliver_the_last_month
from benchmarks.panels import CACHE, show
from benchmarks.sample import extracts, measured, parser_with_scale, peak_gb, seconds
from dtrs_model import DTRS, Columns
from dtrs_model.panel.layout import STANDARD_MODES
from dtrs_pipeline.cli.startup import spare_the_collector
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.arrivals import surveyed_months
from dtrs_pipeline.workspace.folder import Workspace

DISK_AT_FULL_SIZE = 30e9


class Meter(Listener):
    def __init__(self) -> None:
        self.readings: list[dict] = []

    def started(self, stage: str) -> None:
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        self.began, self.used = time.perf_counter(), time.process_time()

    def finished(self, stage: str, rows: int) -> None:
        taken = time.perf_counter() - self.began
        figures = {"seconds": taken, "cores": (time.process_time() - self.used) / taken}
        self.readings.append({"stage": stage, "rows": rows, **figures, "GB": peak_gb()})
        print(self.readings[-1], flush=True)


def run(data: Path, root: Path, period: str, name: str) -> list[dict]:
    """Do what `dtrs run` does."""
    began, meter = time.perf_counter(), Meter()
    spare_the_collector()
    from dtrs_pipeline.cli.summary import summary_lines
    from dtrs_pipeline.orchestration.launch import run_job

    settings = Settings().updated(input={"data": data}, forecast={"period": period})
    workspace = Workspace.create(root)
    workspace.save_settings(settings)
    surveyed_months(workspace, settings)
    if not run_job(workspace, meter).success:
        raise RuntimeError("The job failed.")
    summary_lines(workspace, root, verbose=False)
    peak = max(reading["GB"] for reading in meter.readings)
    return [*meter.readings, {"stage": name, "seconds": time.perf_counter() - began, "GB": peak}]


def ask(root: Path) -> list[dict]:
    """Time the commands that use the published model, each in a process of its own."""
    plan = pl.scan_parquet(root / "outputs/forecasts.parquet").head(1000).collect()
    plan.select("store", "product", "promotion", "date").write_csv(root / "plan.csv")
    recommend = ["recommend", "--store", plan["store"][0]]
    items = pl.scan_parquet(root / "outputs/demand.parquet").select("store", "product").head(10_000)
    items = items.collect().unique(maintain_order=True)
    items.with_columns(on_hand=0, lead_days=14).write_csv(root / "stock.csv")
    commands = {
        "explain": ["explain", "--store", items["store"][0], "--product", items["product"][0]],
        "order, 10,000 items": ["order", root / "stock.csv"],
        "predict, 1,000 rows": ["predict", root / "plan.csv"],
        "recommend": recommend,
        "recommend by revenue": [*recommend, "--by", "revenue"],
    }
    print(f"The report has {(root / 'outputs/report.html').stat().st_size:,} bytes.")
    readings = []
    for name, words in commands.items():
        command = [sys.executable, "-m", "dtrs_pipeline", *words, "--workspace", root]
        (taken,) = seconds(partial(subprocess.run, command, check=True, capture_output=True))
        readings.append({"stage": name, "seconds": taken})
    return readings


def fit(root: Path) -> list[dict]:
    """Fit the published model to the whole panel, from its files, sandwich included."""
    meter, rows = Meter(), pl.scan_parquet(root / "panel")
    meter.started("")
    model = DTRS(rank=10, penalty=10.0, correlation="ar1")
    model.fit(
        rows.with_columns(season=pl.col("date").dt.month()),
        Columns(STANDARD_MODES, "date", "season"),
    )
    print(
        f"Converged: {model.converged}, after {len(model.objective_history) - 1} final iterations"
    )
    meter.finished("rank-10 AR-1 fit", rows.select(pl.len()).collect().item())
    return meter.readings


def measure(scale: float, options: argparse.Namespace) -> pl.DataFrame:
    CACHE.mkdir(exist_ok=True)
    if shutil.disk_usage(CACHE).free < scale * DISK_AT_FULL_SIZE:
        raise SystemExit(f"{CACHE} needs {scale * DISK_AT_FULL_SIZE / 1e9:.0f} GB of free disk.")
    fresh, readings = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1), []
    with TemporaryDirectory(dir=CACHE) as scratch, fresh:
        root, data = Path(scratch, "work").resolve(), extracts(scale)
        if options.one_more:
            deliver_all_but_the_last_month(data, data := root.with_name("data"))
        if options.peer:
            found = measured(["run", data, "--workspace", root], options.peer)
            readings.append({"stage": options.peer.name} | {n: found[n] for n in ("seconds", "GB")})
            print(readings[-1], flush=True)
            shutil.rmtree(root)
        readings += fresh.submit(run, data, root, options.period, "dtrs run").result()
        if options.one_more:
            deliver_the_last_month(extracts(scale), data)
            readings += fresh.submit(run, data, root, options.period, "one more month").result()
        if options.commands:
            readings += ask(root) + fresh.submit(fit, root).result()
        return pl.DataFrame(readings)


def main() -> None:
    parser = parser_with_scale(__doc__)
    parser.add_argument("--against", type=float, help="a smaller scale, to give ratios to")
    parser.add_argument("--period", choices=["month", "week"], default="month")
    parser.add_argument("--peer", type=Path, help="another checkout of dtrs, which runs first")
    parser.add_argument("--one-more", action="store_true", help="hold a month back, then add it")
    parser.add_argument("--commands", action="store_true", help="time those, and a rank-10 fit")
    options = parser.parse_args()
    table = measure(options.scale, options)
    if options.against:
        small = measure(options.against, options)
        ratios = {f"{name} ratio": table[name] / small[name] for name in ("rows", "seconds", "GB")}
        table = table.with_columns(**ratios)
    show(f"Synthetic IRI extracts at scale {options.scale:g}", table)


if __name__ == "__main__":
    main()
