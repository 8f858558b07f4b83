"""Score `auto` on real sales at their own period, by quantile loss.

    python -m benchmarks.holdouts FOLDER [CASE ...] [--without PART] [--new-pairs] [--last]
                                  [--peer COMMAND]

FOLDER has a Parquet file for each case, and cases.csv with the columns case, period, first,
horizon, windows, drivers and holidays. From the date `first`, that many windows of `horizon`
periods are hidden in turn.
"""

import argparse
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.panels import show
from dtrs_model import Forecaster
from dtrs_model.auto.fitting import SUBMODELS
from dtrs_model.forecasting.presets import auto
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import quantile_name

DECILES = [tenths / 10 for tenths in range(1, 10)]
NEW_SHARE = 0.15


def read_cases(folder: Path, names: list[str]) -> list[dict]:
    cases = pl.read_csv(folder / "cases.csv", try_parse_dates=True).iter_rows(named=True)
    chosen = (case for case in cases if not names or case["case"] in names)
    return [case | {"drivers": (case["drivers"] or "").split()} for case in chosen]


def read_sales(folder: Path, case: dict, *more: str) -> pl.DataFrame:
    sales = pl.read_parquet(folder / f"{case['case']}.parquet")
    return sales.select(*SERIES, "date", "units", "^(market|category)$", *case["drivers"], *more)


def forecaster_for(case: dict, cleaning: bool = True) -> Forecaster:
    options = {name: case[name] for name in ("horizon", "period", "drivers", "holidays")}
    return Forecaster(**options, cleaning=cleaning)


def windows(sales: pl.DataFrame, case: dict) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Yield each window's history, and its hidden rows of the series in that history."""
    calendar = Calendar(case["period"], *[case["first"].weekday()] * 2 * (case["period"] == "week"))
    window = (calendar.numbers() - calendar.number(case["first"])) // case["horizon"]
    for number in range(case["windows"]):
        history = sales.filter(window < number)
        yield history, sales.filter(window == number).join(history, SERIES, "semi")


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


def measure(case: dict, given: argparse.Namespace) -> dict:
    if given.without in ("holidays", "drivers"):
        case = case | {"holidays": None, "drivers": case["drivers"] * (given.without != "drivers")}
    sales = read_sales(given.folder, case)
    began, found = time.perf_counter(), []
    for history, hidden in list(windows(sales, case))[-given.last :]:
        if given.new_pairs:
            pairs = history[SERIES].unique().sort(SERIES).sample(fraction=NEW_SHARE, seed=0)
            history, hidden = (
                history.join(pairs, SERIES, "anti"),
                hidden.join(pairs, SERIES, "semi"),
            )
            for mode in SERIES:
                hidden = hidden.join(history, mode, "semi")
        forecaster = forecaster_for(case, given.without != "cleaning").fit(history)
        found.append(measures(forecaster.predict(hidden, quantiles=DECILES)))
    means = pl.DataFrame(found).mean().row(0, named=True)
    return {"case": case["case"], **means, "seconds": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument(
        "--without", choices=["factors", "products", "trees", "holidays", "drivers", "cleaning"]
    )
    parser.add_argument("--new-pairs", action="store_true", help="score series cut from history")
    parser.add_argument("--last", action="store_true", help="only each case's last window")
    parser.add_argument("--peer", help="a command that forecasts the same windows, to be timed")
    given = parser.parse_args()
    if given.without == "trees":
        auto.ROWS_FOR_TREES = sys.maxsize
    elif given.without in SUBMODELS:
        del SUBMODELS[given.without]
    table = pl.DataFrame(measure(case, given) for case in read_cases(given.folder, given.names))
    show("Hidden periods", table.with_columns(pl.col("wql", "bias", "cover_80") * 100))
    if given.peer:
        began, ours = time.perf_counter(), table["seconds"].sum()
        subprocess.run(shlex.split(given.peer), check=True)
        theirs = time.perf_counter() - began
        print(f"\ndtrs took {ours:.0f} s, and the peer {theirs:.0f} s: {ours / theirs:.2f} of it.")


if __name__ == "__main__":
    main()
