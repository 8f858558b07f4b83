"""Budgets on real monthly panels, against all that then sold and beside repeating last year.

    python -m benchmarks.budgets FOLDER [PANEL ...]

FOLDER is as for benchmarks.accuracy. No budget is given a plan.
"""

import argparse
from pathlib import Path

import polars as pl

from benchmarks.panels import Case, find_cases, show
from dtrs_model import Forecaster


def measure(case: Case) -> dict[str, object]:
    history, hidden, _ = case.load()
    forecaster = Forecaster(horizon=case.horizon).fit(history)
    whole = forecaster.budget(over="horizon").row(0, named=True)
    sold = hidden["units"].sum()
    # A panel without a year of history repeats its last months instead.
    last_months = history.filter(pl.col("date").rank("dense", descending=True) <= case.horizon)
    last_year = whole["last_year"] or last_months["units"].sum()

    groups = [name for name in ["category"] if name in history.columns]
    by_quarter = pl.concat([history, hidden]).group_by(*groups, pl.col("date").dt.truncate("1q"))
    quarters = forecaster.budget(group_by=groups).join(
        by_quarter.agg(pl.sum("units")), [*groups, "date"], "left"
    )
    is_inside = pl.col("units").fill_null(0).is_between("lower_80", "upper_80")
    return {
        "case": case.name,
        "error": whole["forecast"] / sold - 1,
        "last year's error": last_year / sold - 1,
        "launches": whole["launches"] / whole["forecast"],
        "ranges": len(quarters),
        "80% coverage": quarters.select(is_inside.mean()).item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    given = parser.parse_args()
    table = pl.DataFrame(list(map(measure, find_cases(given.folder, given.panels))))
    show("The budget of the horizon, and its ranges by category and quarter", table)
    means = table.select(
        pl.col("error", "last year's error").abs().mean(),
        pl.col("80% coverage").mean(),
        pooled=pl.col("80% coverage").dot("ranges") / pl.sum("ranges"),
    )
    show("Mean absolute errors, and the coverage by case and pooled", means)


if __name__ == "__main__":
    main()
