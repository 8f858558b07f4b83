"""Score `demand` without a plan, beside moving averages.

    python -m benchmarks.unplanned FOLDER [CASE ...]

FOLDER is as for benchmarks.holdouts. Nobody is told a future price or driver, nor which rows will
happen. Every item of the history is scored in every hidden period, and a missing row sold nothing.

A moving average is an item's mean over the last few periods, from its first row on. Its deciles are
those of the same periods, or else those of a normal distribution with their standard deviation. On
each measure, the peer has whichever window and deciles do best in hindsight.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import ndtri

from benchmarks.holdouts import DECILES, forecaster_for, measures, read_cases, read_sales, windows
from benchmarks.panels import show
from dtrs_model import Forecaster
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import quantile_name

KEYS = [*SERIES, "date"]
WINDOWS = {"month": (3, 6, 12, 24), "week": (4, 8, 13, 26, 52), "day": (7, 14, 28, 56, 91, 364)}


def with_zeros(items: pl.DataFrame, sales: pl.DataFrame) -> pl.DataFrame:
    """Return the `units` of every item on every date of `sales`."""
    cells = items.join(sales.select(pl.col("date").unique()), how="cross")
    return cells.join(sales.select(*KEYS, "units"), KEYS, "left").fill_null(0)


def moving_averages(history: pl.DataFrame, period: str) -> Iterator[tuple[str, pl.DataFrame]]:
    """Yield each peer's name, and its `forecast` and deciles for each item."""
    items = history.group_by(SERIES).agg(first=pl.min("date"))
    dates = history["date"].unique().sort()
    units = pl.col("units")
    for window in WINDOWS[period]:
        recent = with_zeros(items, history.filter(pl.col("date") >= dates[-window:][0]))
        by_item = recent.filter(pl.col("date") >= pl.col("first")).group_by(SERIES)
        observed = {quantile_name(p): units.quantile(p, "linear") for p in DECILES}
        normal = {
            quantile_name(p): (units.mean() + ndtri(p) * units.std().fill_null(0)).clip(0)
            for p in DECILES
        }
        yield f"{window}", by_item.agg(forecast=units.mean(), **observed)
        yield f"{window}, normal", by_item.agg(forecast=units.mean(), **normal)


def scores(forecaster: Forecaster, history: pl.DataFrame, hidden: pl.DataFrame) -> pl.DataFrame:
    """Return the measures of dtrs and of each peer, on one window."""
    sold = with_zeros(history.select(SERIES).unique(), hidden)
    demand = forecaster.demand(quantiles=DECILES)
    answers = {"dtrs": sold.join(demand, KEYS, "left").fill_null(0)}
    for name, peer in moving_averages(history, forecaster.settings.period):
        answers[name] = sold.join(peer, SERIES)
    return pl.DataFrame([{"method": name} | measures(rows) for name, rows in answers.items()])


def compared(by_window: list[pl.DataFrame]) -> dict[str, float]:
    """Average the windows, and set dtrs against the best peer on each measure."""
    means = pl.concat(by_window).group_by("method").mean()
    ours = means.filter(method="dtrs").row(0, named=True)
    peers = means.remove(method="dtrs")
    return {
        "wql": ours["wql"],
        "wql over the peer's": ours["wql"] / np.min(peers["wql"].to_numpy()),
        "rmse over the peer's": ours["rmse"] / np.min(peers["rmse"].to_numpy()),
        "bias": ours["bias"],
        "cover_80": ours["cover_80"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    table = []
    for case in read_cases(given.folder, given.names):
        by_window = [
            scores(forecaster_for(case).fit(history), history, hidden)
            for history, hidden in windows(read_sales(given.folder, case), case)
        ]
        table.append({"case": case["case"]} | compared(by_window))
    show("Without a plan, against the best moving average", pl.DataFrame(table))


if __name__ == "__main__":
    main()
