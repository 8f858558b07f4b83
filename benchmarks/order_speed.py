"""Time the orders of many items, on synthetic Poisson sales.

    python -m benchmarks.order_speed [--items N] [--period P] [--periods N]

The fit runs in a process of its own, so the peak memory is that of ordering.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from dtrs_model import DataWarning, Forecaster

PRODUCTS = 1000
STEPS = {"month": "mo", "week": "w", "day": "d"}
KINDS = {"95% service": {}, "costs": {"holding_cost": 0.2, "shortage_cost": 1.0}}


def items_of(count: int) -> pl.DataFrame:
    item = pl.int_range(count)
    return pl.select(
        store=pl.format("s{}", item // PRODUCTS),
        product=pl.format("p{}", item % PRODUCTS),
        rate=pl.Series(np.random.default_rng(0).lognormal(2, 1, count)),
    )


def fit(count: int, period: str, periods: int, path: Path) -> None:
    offsets = pl.format("{}" + STEPS[period], pl.int_range(periods))
    dates = pl.select(date=pl.lit(date(2024, 1, 1)).dt.offset_by(offsets))
    sales = items_of(count).join(dates, how="cross")
    sales = sales.with_columns(units=np.random.default_rng(1).poisson(sales["rate"]))
    Forecaster(period=period).fit(sales).save(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=10_000)
    parser.add_argument("--period", choices=list(STEPS), default="week")
    parser.add_argument("--periods", type=int, default=30)
    given = parser.parse_args()
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.dtrs")
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            process.submit(fit, given.items, given.period, given.periods, path).result()
        forecaster = Forecaster.load(path)
    stock = items_of(given.items).with_columns(on_hand=pl.col("rate").round(), lead_days=14)
    # The first order loads the compiled code.
    forecaster.order(stock.head(1))

    for kind, columns in KINDS.items():
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            forecaster.order(stock.with_columns(**columns))
        seconds = time.process_time() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{kind}: {seconds:.1f} CPU seconds, peak {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
