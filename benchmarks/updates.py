"""What it costs in accuracy to update the model each month, and not to tune and fit afresh.

    python -m benchmarks.updates PANELS [NAME ...]

A model is tuned five months before each hold-out, the longest that the default cadence allows, and
then updated month by month. It is compared with one that is tuned and fitted on all of the history.
"""

import argparse
from pathlib import Path

import polars as pl

from benchmarks.panels import Case, find_cases, show
from dtrs_model import Forecaster, score

UPDATES = 5


def compare(case: Case) -> dict:
    history, hidden, _ = case.load()
    months = history["date"].unique().sort()
    first, *later = months[-1 - min(UPDATES, len(months) // 3) :]
    updated = Forecaster(horizon=case.horizon).fit(history.filter(pl.col("date") <= first))
    for month in later:
        updated.update(history.filter(pl.col("date") <= month))
    fresh = Forecaster(horizon=case.horizon).fit(history)
    new, old = (score(f.predict(hidden, [95])).row(0, named=True) for f in (fresh, updated))
    return {
        "case": case.name,
        "updates": len(later),
        "fresh WAPE": new["wape"],
        "updated WAPE": old["wape"],
        "ratio": old["wape"] / new["wape"],
        "fresh coverage": new["coverage_95"],
        "updated coverage": old["coverage_95"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", type=Path)
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    table = pl.DataFrame(map(compare, find_cases(arguments.panels, arguments.names)))
    show("Updated against fresh", table)
    show("Means", table.select(pl.selectors.float().mean()))


if __name__ == "__main__":
    main()
