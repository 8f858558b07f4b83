"""Measure what each part of `auto` earns, by fitting again without it.

    python -m benchmarks.ablations FOLDER [CASE ...] [--part PART]

FOLDER is as for benchmarks.holdouts. The window that is scored lies just before a case's hidden
ones, so that nothing is chosen on those. Settings are the defaults. Each case is tuned once, and
again only where a submodel is left out.
"""

import argparse
from functools import cache
from pathlib import Path

import polars as pl

from benchmarks.holdouts import (
    DECILES,
    calendar_of,
    forecaster_for,
    measures,
    read_cases,
    read_sales,
    windows,
)
from benchmarks.panels import show
from benchmarks.unplanned import KEYS
from dtrs_model import Forecaster
from dtrs_model.auto.fitting import OPTIONAL, SUBMODELS
from dtrs_model.auto.settings import AutoSettings

# These need a column of promotions, or rows without a history, and so change nothing here.
IDLE = ("stock-outs", "promotions", "responses", "pairings")
# These apply only without a plan, and are scored so.
UNPLANNED = ("recurring deals", "running deals")


def ratios(folder: Path, case: dict, parts: list[str]) -> list[dict]:
    """Return each part's WQL and RMSE without it, over those with it."""
    calendar = calendar_of(case)
    case = case | {"first": calendar.date_of(case["first"], -case["horizon"]), "windows": 1}
    ((history, hidden),) = windows(read_sales(folder, case, "^promotion(_group)?$"), case)
    tuning = forecaster_for(case).tune(history)

    @cache
    def fitted(*without: str) -> Forecaster:
        forecaster = forecaster_for(case)
        forecaster._auto_settings = AutoSettings(without=without)
        return forecaster.fit(history, None if set(without) & set(SUBMODELS) else tuning)

    results = []
    for part in parts:
        plan = hidden.select(*KEYS, "units") if part in UNPLANNED else hidden
        whole, without = (
            measures(each.predict(plan, quantiles=DECILES)) for each in (fitted(), fitted(part))
        )
        by_measure = {name: without[name] / whole[name] for name in ("wql", "rmse")}
        results.append({"part": part, "case": case["case"], **by_measure})
        print(results[-1], flush=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--part", action="append", choices=OPTIONAL)
    given = parser.parse_args()
    parts = given.part or [part for part in OPTIONAL if part not in IDLE]
    cases = read_cases(given.folder, given.names)
    table = pl.DataFrame(row for case in cases for row in ratios(given.folder, case, parts))
    wql = pl.col("wql")
    summary = table.group_by("part", maintain_order=True).agg(
        pl.col("wql", "rmse").log().mean().exp(),
        least=wql.min(),
        most=wql.max(),
        most_on=pl.col("case").get(wql.arg_max()),
    )
    show("Errors without each part, over those with it", summary)


if __name__ == "__main__":
    main()
