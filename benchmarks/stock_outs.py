"""What stock-outs in a history do to its forecasts.

    python -m benchmarks.stock_outs cut FOLDER [CASE ...]
    python -m benchmarks.stock_outs real FOLDER CASE ...

`cut` empties shelves at random in the history of each case's last window: about a tenth of the
periods, in runs of three on average. The future is left whole. `real` is for a panel that has
`in_stock`, and scores the periods that were fully in stock. FOLDER is as for benchmarks.holdouts.
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.holdouts import DECILES, forecaster_for, measures, read_cases, read_sales, windows
from benchmarks.panels import show
from dtrs_model.panel.layout import IN_STOCK, SERIES

SHARE = 0.1
MEAN_RUN = 3


def with_stock_outs(history: pl.DataFrame) -> pl.DataFrame:
    history = history.sort(*SERIES, "date")
    random = np.random.default_rng(0)
    out = np.zeros(len(history), bool)
    for start in np.flatnonzero(random.random(len(out)) < SHARE / MEAN_RUN):
        out[start : start + random.geometric(1 / MEAN_RUN)] = True
    return history.with_columns(pl.col("units") * pl.Series(~out), in_stock=pl.Series(1.0 - out))


def score(case: dict, history: pl.DataFrame, hidden: pl.DataFrame, cleaning: bool = True) -> dict:
    forecaster = forecaster_for(case, cleaning).fit(history)
    return measures(forecaster.predict(hidden.drop(IN_STOCK, strict=False), quantiles=DECILES))


def cut(folder: Path, case: dict) -> dict[str, dict]:
    *_, (history, hidden) = windows(read_sales(folder, case), case)
    short = with_stock_outs(history)
    return {
        "uncut": score(case, history, hidden),
        "with in_stock": score(case, short, hidden),
        "inferred": score(case, short.drop(IN_STOCK), hidden),
        "no cleaning": score(case, short.drop(IN_STOCK), hidden, cleaning=False),
    }


def real(folder: Path, case: dict) -> dict[str, dict]:
    found = {}
    for number, (history, hidden) in enumerate(windows(read_sales(folder, case, IN_STOCK), case)):
        full = hidden.filter(pl.col(IN_STOCK) >= 1)
        found[f"window {number + 1}, with in_stock"] = score(case, history, full)
        found[f"window {number + 1}, without"] = score(case, history.drop(IN_STOCK), full)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["cut", "real"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    for case in read_cases(given.folder, given.names):
        found = {"cut": cut, "real": real}[given.kind](given.folder, case)
        show(case["case"], pl.DataFrame({"history": name} | each for name, each in found.items()))


if __name__ == "__main__":
    main()
