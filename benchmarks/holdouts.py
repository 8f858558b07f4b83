"""Score `auto` on real sales at their own period, by quantile loss.

    python -m benchmarks.holdouts FOLDER [CASE ...]

FOLDER has a Parquet file for each case, and cases.csv with the columns case, period, first, horizon
and windows. From the date `first`, that many windows of `horizon` periods are hidden in turn.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.panels import show
from dtrs_model import Forecaster
from dtrs_model.common.intervals import quantile_name
from dtrs_model.panel.calendar import Calendar

DECILES = [tenths / 10 for tenths in range(1, 10)]


def windows(sales: pl.DataFrame, case: dict) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Yield each window's history, and its hidden rows of the series in that history."""
    calendar = Calendar(case["period"], *[case["first"].weekday()] * 2 * (case["period"] == "week"))
    window = (calendar.numbers() - calendar.number(case["first"])) // case["horizon"]
    for number in range(case["windows"]):
        history = sales.filter(window < number)
        yield history, sales.filter(window == number).join(history, ["store", "product"], "semi")


def measures(rows: pl.DataFrame) -> dict[str, float]:
    units, error = pl.col("units"), pl.col("forecast") - pl.col("units")
    gaps = {share: units - pl.col(quantile_name(share)) for share in DECILES}
    pinball = pl.mean_horizontal(gap * (share - (gap < 0)) for share, gap in gaps.items())
    return rows.select(
        wql=2 * pinball.sum() / units.abs().sum(),
        rmse=(error**2).mean().sqrt(),
        bias=error.sum() / units.sum(),
        cover_80=units.is_between("q10", "q90").mean(),
    ).row(0, named=True)


def measure(folder: Path, case: dict) -> dict:
    began, found = time.perf_counter(), []
    for history, hidden in windows(pl.read_parquet(folder / f"{case['case']}.parquet"), case):
        forecaster = Forecaster(horizon=case["horizon"], period=case["period"]).fit(history)
        found.append(measures(forecaster.predict(hidden, quantiles=DECILES)))
    means = pl.DataFrame(found).mean().row(0, named=True)
    return {"case": case["case"], **means, "seconds": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    cases = pl.read_csv(given.folder / "cases.csv", try_parse_dates=True).iter_rows(named=True)
    chosen = (case for case in cases if case["case"] in (given.names or [case["case"]]))
    show("Hidden periods", pl.DataFrame(measure(given.folder, case) for case in chosen))


if __name__ == "__main__":
    main()
