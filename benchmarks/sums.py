"""Score `auto` on a few large, smooth series, beside AutoETS, MSTL and seasonal naive.

    python -m benchmarks.sums FOLDER [CASE ...]

FOLDER is as for benchmarks.holdouts. Each panel is summed to its total, and to its largest stores.
The sums are forecast without prices or drivers, on the case's hidden windows.
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl
from statsforecast.models import MSTL, AutoETS, SeasonalNaive

from benchmarks.holdouts import DECILES, forecaster_for, read_cases, read_sales, windows
from benchmarks.panels import show
from dtrs_model.panel.calendar import Calendar

MOST_STORES = 10
LAST_WINDOWS = 4
PEERS = ("AutoETS", "MSTL", "seasonal naive")


def summed(sales: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """Return the total and, if there are several, the largest stores that have every period."""
    by_store = sales.group_by("store", "date").agg(pl.sum("units"))
    complete = by_store.filter(pl.len().over("store") == sales["date"].n_unique())
    largest = complete.group_by("store").agg(pl.sum("units")).top_k(MOST_STORES, by="units")
    sums = {"total": by_store.group_by("date").agg(pl.sum("units"), store=pl.lit("all"))}
    if len(largest) > 1:
        sums["stores"] = complete.join(largest, "store", "semi")
    return {
        name: rows.with_columns(product=pl.lit("all")).sort("store", "date")
        for name, rows in sums.items()
    }


def peer_forecasts(units: np.ndarray, horizon: int, calendar: Calendar) -> dict[str, np.ndarray]:
    """Fit the peers to one series. A season counts only if the history has it twice."""
    lengths = {calendar.season_length, calendar.year_before}
    seasons = sorted(length for length in lengths if 2 * length < len(units)) or [1]
    naive_lag = calendar.season_length if calendar.season_length <= len(units) else 1
    mstl = MSTL(seasons) if seasons != [1] else AutoETS()
    models = AutoETS(seasons[0]), mstl, SeasonalNaive(naive_lag)
    return {
        name: model.forecast(y=units, h=horizon)["mean"]
        for name, model in zip(PEERS, models, strict=True)
    }


def measure(sales: pl.DataFrame, case: dict) -> dict[str, float]:
    """Return each method's WAPE over the last windows, and the coverage and bias of `auto`."""
    scored = []
    for history, hidden in list(windows(sales, case))[-LAST_WINDOWS:]:
        forecaster = forecaster_for(case | {"drivers": []}).fit(history)
        rows = forecaster.predict(hidden, quantiles=DECILES)
        for (store,), some in rows.group_by("store"):
            units = history.filter(store=store)["units"].cast(pl.Float64).to_numpy()
            peers = peer_forecasts(units, len(some), Calendar(case["period"]))
            scored.append(some.with_columns(**peers))
    sold = pl.sum("units")

    def wape(method: str) -> pl.Expr:
        return (pl.col(method) - pl.col("units")).abs().sum() / sold

    return (
        pl.concat(scored)
        .select(
            *(wape(peer).alias(peer) for peer in PEERS),
            auto=wape("forecast"),
            over_best=wape("forecast") / pl.min_horizontal(map(wape, PEERS)),
            bias=pl.sum("forecast") / sold - 1,
            cover_80=pl.col("units").is_between("q10", "q90").mean(),
        )
        .row(0, named=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    table = pl.DataFrame(
        {"case": case["case"], "sum": name, **measure(sums, case)}
        for case in read_cases(given.folder, given.names)
        for name, sums in summed(read_sales(given.folder, case)).items()
    )
    show("WAPE on the hidden periods", table)
    ratios = {peer: (pl.col("auto") / pl.col(peer)).log().mean().exp() for peer in PEERS}
    overall = table.select(pl.col("over_best").log().mean().exp(), pl.mean("cover_80"), **ratios)
    show("Over all sums: auto's WAPE over the peers', as geometric means", overall)


if __name__ == "__main__":
    main()
