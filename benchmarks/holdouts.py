"""Score `auto` on real sales at their own period, by quantile loss.

    python -m benchmarks.holdouts FOLDER [CASE ...] [--without PART] [--set NAME=VALUE]
                                  [--new-pairs] [--last] [--peer COMMAND]

FOLDER has a Parquet file for each case, and cases.csv with the columns case, period, first,
horizon, windows, drivers and holidays. From the date `first`, that many windows of `horizon`
periods are hidden in turn.

`--without` fits without a part of the model, and `--set` changes one of its constants, which are in
dtrs_model/auto/settings. Both may be repeated:

    python -m benchmarks.holdouts FOLDER --without "launch curve" --set factors.rank=12
"""

import argparse
import ast
import shlex
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.panels import show
from dtrs_model import Forecaster
from dtrs_model.auto.fitting import OPTIONAL
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import quantile_name

DECILES = [tenths / 10 for tenths in range(1, 10)]
# With --new-pairs, this share of the series is cut from the history.
NEW_SHARE = 0.15
# What --without can leave out beside the model's own parts.
INPUTS = ("holidays", "cleaning")


def read_cases(folder: Path, names: list[str]) -> list[dict]:
    cases = pl.read_csv(folder / "cases.csv", try_parse_dates=True).to_dicts()
    if unknown := set(names) - {case["case"] for case in cases}:
        raise SystemExit(f"{folder / 'cases.csv'} has no case {min(unknown)}.")
    chosen = (case for case in cases if not names or case["case"] in names)
    return [case | {"drivers": (case["drivers"] or "").split()} for case in chosen]


def read_sales(folder: Path, case: dict, *more: str) -> pl.DataFrame:
    sales = pl.read_parquet(folder / f"{case['case']}.parquet")
    return sales.select(*SERIES, "date", "units", "^(market|category)$", *case["drivers"], *more)


def forecaster_for(case: dict, cleaning: bool = True) -> Forecaster:
    options = {name: case[name] for name in ("horizon", "period", "drivers", "holidays")}
    return Forecaster(**options, cleaning=cleaning)


def calendar_of(case: dict) -> Calendar:
    weekday = case["first"].weekday() if case["period"] == "week" else 0
    return Calendar(case["period"], weekday, weekday)


def windows(sales: pl.DataFrame, case: dict) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Yield each window's history, and its hidden rows of the series in that history."""
    calendar = calendar_of(case)
    window = (calendar.numbers() - calendar.number(case["first"])) // case["horizon"]
    for number in range(case["windows"]):
        history = sales.filter(window < number)
        yield history, sales.filter(window == number).join(history, SERIES, "semi")


def measures(rows: pl.DataFrame) -> dict[str, float]:
    units = pl.col("units")
    error = pl.col("forecast") - units
    gaps = {share: units - pl.col(quantile_name(share)) for share in DECILES}
    pinball = pl.mean_horizontal(gap * (share - (gap < 0)) for share, gap in gaps.items())
    return rows.select(
        wql=2 * pinball.sum() / units.abs().sum(),
        rmse=(error**2).mean().sqrt(),
        bias=error.sum() / units.sum(),
        cover_80=units.is_between("q10", "q90").mean(),
    ).row(0, named=True)


def category_wape(rows: pl.DataFrame) -> float:
    """Return the WAPE of each category's total in each period."""
    totals = rows.group_by("date", *{"category"} & {*rows.columns}).agg(pl.sum("forecast", "units"))
    return (totals["forecast"] - totals["units"]).abs().sum() / totals["units"].sum()


def varied_settings(without: list[str], changes: list[str]) -> AutoSettings:
    """Return the model's settings `without` some parts, and with `changes` such as a.b=1."""
    settings = AutoSettings(without=tuple(name for name in without if name not in INPUTS))
    for change in changes:
        path, _, value = change.partition("=")
        settings = settings.changed(path, ast.literal_eval(value))
    return settings


def measure(case: dict, settings: AutoSettings, given: argparse.Namespace) -> dict:
    if "holidays" in given.without:
        case = case | {"holidays": None}
    if "drivers" in given.without:
        # The trees must not see them either.
        case = case | {"holidays": None, "drivers": []}
    sales = read_sales(given.folder, case)
    began = time.perf_counter()
    scores = []
    splits = list(windows(sales, case))
    for history, hidden in splits[-1:] if given.last else splits:
        if given.new_pairs:
            pairs = history[SERIES].unique().sort(SERIES).sample(fraction=NEW_SHARE, seed=0)
            history = history.join(pairs, SERIES, "anti")
            hidden = hidden.join(pairs, SERIES, "semi")
            for mode in SERIES:
                hidden = hidden.join(history, mode, "semi")
        forecaster = forecaster_for(case, cleaning="cleaning" not in given.without)
        forecaster._auto_settings = settings
        rows = forecaster.fit(history).predict(hidden, quantiles=DECILES)
        scores.append(measures(rows) | {"category_wape": category_wape(rows)})
    means = pl.DataFrame(scores).mean().row(0, named=True)
    return {"case": case["case"], **means, "seconds": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--without", action="append", default=[], choices=[*OPTIONAL, *INPUTS])
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--new-pairs", action="store_true", help="score series cut from history")
    parser.add_argument("--last", action="store_true", help="only each case's last window")
    parser.add_argument("--peer", help="a command that forecasts the same windows, to be timed")
    given = parser.parse_args()
    try:
        settings = varied_settings(given.without, given.set)
    except (ValueError, SyntaxError) as error:
        parser.error(f"--set takes NAME=VALUE, such as factors.rank=12. {error}")
    cases = read_cases(given.folder, given.names)
    table = pl.DataFrame([measure(case, settings, given) for case in cases])
    percents = pl.col("wql", "bias", "cover_80", "category_wape") * 100
    show("Hidden periods", table.with_columns(percents))
    if given.peer:
        ours = table["seconds"].sum()
        began = time.perf_counter()
        subprocess.run(shlex.split(given.peer), check=True)
        theirs = time.perf_counter() - began
        print(f"\ndtrs took {ours:.0f} s, and the peer {theirs:.0f} s: {ours / theirs:.2f} of it.")


if __name__ == "__main__":
    main()
