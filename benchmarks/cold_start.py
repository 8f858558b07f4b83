"""Forecast products that the history does not have.

    python -m benchmarks.cold_start hidden FOLDER [PANEL ...] [--draws N]
    python -m benchmarks.cold_start launched FOLDER [CASE ...]

`hidden` removes a tenth of the products from the history of each monthly panel's last case. Ten
draws in a row remove each product once, so that no lucky best-seller decides the bias.
`launched` takes the products that first sold in the later half of each of the hold-outs' panels.
The yardstick is the mean and the deciles of the last year's rows of the same store and category.
"""

import argparse
from pathlib import Path

import polars as pl

from benchmarks.holdouts import DECILES, forecaster_for, measures, read_cases, read_sales
from benchmarks.panels import find_cases, show
from dtrs_model import Forecaster
from dtrs_model.uncertainty.levels import quantile_name


def yardstick(history: pl.DataFrame, hidden: pl.DataFrame) -> pl.DataFrame:
    """Where a store lacks the category, the category or else all sales stand in."""
    recent = history.filter(pl.col("date") > pl.max("date").dt.offset_by("-1y"))
    figures = {quantile_name(share): pl.col("units").quantile(share, "linear") for share in DECILES}
    figures["forecast"] = pl.mean("units")
    rows = hidden.with_columns(**recent.select(**figures).row(0, named=True))
    category = [name for name in ("category",) if name in history.columns]
    for keys in filter(None, (category, ["store", *category])):
        rows = rows.update(recent.group_by(keys).agg(**figures), on=keys)
    return rows


def compare(name: str, trials: list[tuple[Forecaster, pl.DataFrame, pl.DataFrame]]) -> dict:
    rows = pl.concat(
        forecaster.fit(history).predict(hidden, quantiles=DECILES)
        for forecaster, history, hidden in trials
    )
    ours = measures(rows)
    theirs = measures(pl.concat(yardstick(history, hidden) for _, history, hidden in trials))
    found = {"case": name, "products": rows["product"].n_unique()}
    return found | {
        "wql": ours["wql"],
        "yardstick's wql": theirs["wql"],
        "bias": ours["bias"],
        "yardstick's bias": theirs["bias"],
        "cover_80": ours["cover_80"],
    }


def hidden_products(folder: Path, names: list[str], draws: int) -> list[dict]:
    found = []
    for case in {case.path: case for case in find_cases(folder, names)}.values():
        history, hidden, _ = case.load()
        trials = []
        products = hidden.join(history, on="product", how="semi")["product"].unique().sort()
        for draw in range(draws):
            order = products.shuffle(seed=draw // 10)
            removed = pl.col("product").is_in(order[draw % 10 :: 10].to_list())
            parts = history.filter(~removed), hidden.filter(removed)
            trials.append((Forecaster(horizon=case.horizon), *parts))
        found.append(compare(case.name, trials))
    return found


def launched_products(folder: Path, names: list[str]) -> list[dict]:
    found = []
    for case in read_cases(folder, names):
        sales = read_sales(folder, case)
        dates = sales["date"].unique().sort()
        first = pl.col("date").filter(pl.col("units") > 0).min().over("product")
        cut = dates[len(dates) // 2]
        sales = sales.filter(pl.col("date") >= first)
        history = sales.filter(pl.col("date") < cut)
        if len(new := sales.filter(first >= cut, pl.col("date") < first.dt.offset_by("1y"))):
            found.append(compare(case["case"], [(forecaster_for(case), history, new)]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("products", choices=["hidden", "launched"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--draws", type=int, default=20)
    given = parser.parse_args()
    if given.products == "hidden":
        found = hidden_products(given.folder, given.names, given.draws)
    else:
        found = launched_products(given.folder, given.names)
    show(f"Products that were {given.products}", pl.DataFrame(found))


if __name__ == "__main__":
    main()
