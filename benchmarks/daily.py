"""Time and peak memory of a daily fit, as series are added and as their history grows.

    python -m benchmarks.daily

The sales are synthetic. Each fit, tuning included, runs in a process of its own. Memory is what the
fit adds to its resident peak, which needs Linux.
"""

import datetime as dt
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.panels import show
from benchmarks.sample import seconds
from dtrs_model import Forecaster

STORES = 25
SIZES = [(750, 5), (1500, 5), (3000, 2.5), (3000, 5)]


def daily_sales(series: int, years: float) -> pl.DataFrame:
    """Counts with skewed volumes, a weekly and a yearly season, and levels that wander."""
    random = np.random.default_rng(0)
    days = round(365.25 * years)
    number, day = np.indices((series, days))
    product = number // STORES
    level = random.normal(0.5, 1, (series, 1)) + random.normal(0, 0.01, day.shape).cumsum(axis=1)
    season = 0.3 * (day % 7 >= 5) + 0.3 * np.cos(2 * np.pi * day / 365.25 + product % 6)
    ids = {"store": number % STORES, "product": product, "category": product % 6}
    columns = ids | {"day": day, "units": random.poisson(np.exp(level + season))}
    table = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    date = dt.date(2018, 1, 1) + pl.duration(days="day")
    return table.select(pl.col(*ids).cast(pl.String), "units", date=date)


def resident(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(field)[1].split()[0]) * 1024


def measure(path: Path) -> tuple[float, float]:
    Forecaster(period="day").fit(daily_sales(2 * STORES, 0.5))  # Loads the kernels.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident("VmRSS:")
    (taken,) = seconds(lambda: Forecaster(period="day").fit(pl.scan_parquet(path)))
    return taken, resident("VmHWM:") - before


def main() -> None:
    found = []
    for series, years in SIZES:
        with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
            (sales := daily_sales(series, years)).write_parquet(path := Path(folder, "s.parquet"))
            taken, memory = pool.submit(measure, path).result()
        size = {"series": series, "years": float(years), "rows": len(sales)}
        per_row = {"us a row": 1e6 * taken / len(sales), "bytes a row": memory / len(sales)}
        found.append(size | {"seconds": taken, "GB": memory / 1e9} | per_row)
    show("A daily fit", pl.DataFrame(found))


if __name__ == "__main__":
    main()
