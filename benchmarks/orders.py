"""Replay orders on real sales, beside a moving average with the textbook normal safety stock.

    python -m benchmarks.orders FOLDER [CASE ...] [--origins N]

FOLDER is as for benchmarks.holdouts. At origins spread over each case's hidden periods, every item
with an empty shelf is ordered for two periods, or ten days. Service is the share of those cycles in
which sales stayed within it, and stock is what was left. The peer has whichever window does best,
and whatever safety factor gives it the same service. Fast sellers are the upper half by sales.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.holdouts import forecaster_for, read_cases, read_sales
from benchmarks.panels import show
from dtrs_model import DataWarning
from dtrs_model.decisions.inventory.marginals import period_starts
from dtrs_model.panel.layout import SERIES

SERVICES = (90, 95)
WINDOWS = {"month": (3, 6, 12), "week": (4, 8, 13, 26), "day": (14, 28, 56, 91)}


def cycles(folder: Path, case: dict, origins: int) -> pl.DataFrame:
    sales = read_sales(folder, case)
    dates = sales["date"].unique().sort()
    periods = 10 if case["period"] == "day" else 2
    forecaster = forecaster_for(case | {"horizon": max(case["horizon"], periods)})
    first = dates.search_sorted(case["first"])
    span = case["horizon"] * case["windows"]
    found = []
    for at in np.linspace(first, first + span - periods, origins).round().astype(int).tolist():
        history = sales.filter(pl.col("date") < dates[at])
        hidden = sales.filter(pl.col("date").is_between(dates[at], dates[at + periods - 1]))
        fitted = (forecaster.update if found else forecaster.fit)(history).fitted
        items = (
            history.filter(pl.col("date") >= dates[at - periods])[list(SERIES)]
            .unique()
            .sort(SERIES)
        )
        stock = items.with_columns(on_hand=0.0, lead_days=0)
        days = period_starts(fitted, periods)[-1]
        table = items.join(
            hidden.group_by(SERIES).agg(pl.sum("units")), SERIES, "left", maintain_order="left"
        )
        # What a plan does not name goes on as usual, so it tells nothing of which rows will happen.
        plans = {"as usual": None} | ({"planned": hidden.drop("units")} if case["drivers"] else {})
        for name, plan in plans.items():
            for service in SERVICES:
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    level = forecaster.order(stock, service, days, plan=plan)["order"]
                table = table.with_columns(level.alias(f"{name}/{service}"))
        for window in WINDOWS[case["period"]]:
            recent = history.filter(pl.col("date") >= dates[max(at - window, 0)]).group_by(SERIES)
            mean = pl.sum("units") / window
            spread = (
                ((pl.col("units").pow(2).sum() - window * mean**2) / (window - 1)).clip(0).sqrt()
            )
            figures = {f"mean {window}": periods * mean, f"spread {window}": periods**0.5 * spread}
            table = table.join(recent.agg(**figures), SERIES, "left", maintain_order="left")
        usual = pl.col(f"mean {WINDOWS[case['period']][-1]}")
        found.append(table.fill_null(0).with_columns(fast=usual > usual.median()))
    return pl.concat(found)


def peer_stock(rows: pl.DataFrame, window: int, service: float) -> float:
    units, mean, spread = (
        rows[n].to_numpy() for n in ("units", f"mean {window}", f"spread {window}")
    )
    whole = np.rint if np.all(units == np.rint(units)) else np.asarray
    for factor in np.arange(0, 8, 0.01):
        level = whole(mean + factor * spread)
        if np.mean(units <= level) >= service:
            return float(np.maximum(level - units, 0).sum())
    return np.inf


def measure(folder: Path, case: dict, origins: int) -> list[dict]:
    rows = cycles(folder, case, origins)
    found = []
    for name in rows.select("^.*/.*$").columns:
        met = pl.col("units") <= pl.col(name)
        left = (pl.col(name) - pl.col("units")).clip(0)
        figures = {"fast": met.filter("fast").mean(), "slow": met.filter(~pl.col("fast")).mean()}
        service, stock = rows.select(met.mean(), left.sum()).row(0)
        peer = min(peer_stock(rows, window, service) for window in WINDOWS[case["period"]])
        found.append(
            {"case": case["case"], "order": name}
            | rows.select(**figures).row(0, named=True)
            | {"stock over the peer's": stock / peer}
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--origins", type=int, default=6)
    given = parser.parse_args()
    for case in read_cases(given.folder, given.names):
        show("Service reached", pl.DataFrame(measure(given.folder, case, given.origins)))


if __name__ == "__main__":
    main()
