"""Time and peak memory of each stage of the real job.

    python -m benchmarks.stages [--scale 1] [--against 0.1] [--period week] [--peer CHECKOUT]
                                [--one-more] [--commands]

Each run has a process of its own. Memory is its resident peak, which needs Linux. A peer runs on
the same files, afterwards. At scale 1 the extracts take 11 GB of disk, and are kept. The workspace
takes some 15 GB more, until it is removed.
"""

import argparse
import json
import os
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
from benchmarks.sample import extracts, parser_with_scale, peak_gb, seconds
from dtrs_model import DTRS, Columns
from dtrs_model.panel.layout import STANDARD_MODES
from dtrs_pipeline.cli.startup import spare_the_collector
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.arrivals import surveyed_months
from dtrs_pipeline.workspace.folder import Workspace

HERE = Path(__file__).resolve().parents[1]
DISK_AT_FULL_SIZE = 20e9
# Every checkout has its own `run`, which this calls. Its readings go to a file.
RUN = """
import json, sys
from pathlib import Path
from benchmarks.stages import run
data, root, period, name, readings = sys.argv[1:]
Path(readings).write_text(json.dumps(run(Path(data), Path(root), period, name)))
"""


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


def run_in(checkout: Path, data: Path, root: Path, period: str, name: str) -> list[dict]:
    """Do `run` with the code of a `checkout`, in a process of its own."""
    readings = root.with_name("readings.json")
    command = [sys.executable, "-c", RUN, data, root, period, name, readings]
    subprocess.run(command, cwd=checkout, env=os.environ | {"PYTHONPATH": checkout}, check=True)
    return [{"run": name} | reading for reading in json.loads(readings.read_text())]


def measure(scale: float, checkout: Path, options: argparse.Namespace) -> pl.DataFrame:
    data = sample = extracts(scale)
    if shutil.disk_usage(CACHE).free < scale * DISK_AT_FULL_SIZE:
        raise SystemExit(f"{CACHE} needs {scale * DISK_AT_FULL_SIZE / 1e9:.0f} GB of free disk.")
    with TemporaryDirectory(dir=CACHE) as scratch:
        root = Path(scratch, "work").resolve()
        if options.one_more:
            deliver_all_but_the_last_month(sample, data := root.with_name("data"))
        readings = run_in(checkout, data, root, options.period, "dtrs run")
        if options.one_more:
            deliver_the_last_month(sample, data)
            readings += run_in(checkout, data, root, options.period, "one more month")
        if options.commands and checkout == HERE:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                readings += ask(root) + fresh.submit(fit, root).result()
    table = pl.DataFrame(readings)
    show(f"{checkout}, on synthetic IRI extracts at scale {scale:g}", table)
    return table


def ratios(table: pl.DataFrame, other: pl.DataFrame) -> pl.DataFrame:
    """Divide the figures of each stage that both tables have."""
    both = table.join(other, ["run", "stage"], maintain_order="left")
    figures = {name: both[name] / both[f"{name}_right"] for name in ("rows", "seconds", "GB")}
    return both.select("run", "stage", **figures)


def main() -> None:
    parser = parser_with_scale(__doc__)
    parser.add_argument("--against", type=float, help="a smaller scale, to give ratios to")
    parser.add_argument("--period", choices=["month", "week"], default="month")
    parser.add_argument("--peer", type=Path, help="another checkout of dtrs, to give ratios to")
    parser.add_argument("--one-more", action="store_true", help="hold a month back, then add it")
    parser.add_argument("--commands", action="store_true", help="time those, and a rank-10 fit")
    options = parser.parse_args()
    table = measure(options.scale, HERE, options)
    if options.against:
        small = measure(options.against, HERE, options)
        show(f"Ratios to scale {options.against:g}", ratios(table, small))
    if options.peer:
        peer = measure(options.scale, options.peer.resolve(), options)
        show(f"Ratios to {options.peer}", ratios(table, peer))


if __name__ == "__main__":
    main()
