"""Totals and recommendations on real panels, and promotion lifts on synthetic extracts.

python -m benchmarks.decisions totals|recommendations FOLDER [PANEL ...]
python -m benchmarks.decisions lifts
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.panels import Case, find_cases, show
from dtrs_model import Forecaster
from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.cli.run import run_pipeline
from dtrs_pipeline.readers.sources.iri.format import PROMOTION_IDS
from dtrs_pipeline.samples import market
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.settings import Settings

SERIES = ["store", "product"]
LEVELS = (50, 95)


def covered_totals(case: Case) -> pl.DataFrame:
    """Without a plan, the totals are those of the products that the history has."""
    history, hidden, _ = case.load()
    forecaster = Forecaster("auto", case.horizon).fit(history)
    parts = []
    known = hidden.join(history, on="product", how="semi")
    for kind, plan, sold in (("planned", hidden, hidden), ("as usual", None, known)):
        for totals in forecaster.totals(plan, LEVELS).partition_by("grouping"):
            key = name if (name := totals["grouping"][0]) in sold.columns else pl.lit("all")
            actual = sold.group_by("date", key=key).agg(pl.sum("units"))
            rows = totals.join(actual, on=["date", "key"], how="left").fill_null(0)
            inside = {
                f"{n}%": pl.col("units").is_between(f"lower_{n}", f"upper_{n}") for n in LEVELS
            }
            parts.append(
                rows.select("grouping", case=pl.lit(case.name), kind=pl.lit(kind), **inside)
            )
    return pl.concat(parts)


def show_totals(cases: list[Case]) -> None:
    rows = pl.concat(map(covered_totals, cases))
    shares = pl.col("^.*%$").mean()
    for title, table, by in (
        ("Coverage of category totals", rows.filter(grouping="category"), "case"),
        ("Coverage of all cases' totals, pooled", rows, "grouping"),
    ):
        means = table.group_by(by, "kind", maintain_order=True).agg(shares)
        show(title, means.pivot("kind", index=by))


def agreement(case: Case, seed: int) -> dict:
    """Hide a tenth of the pairs, and correlate ranks with their later sales, store by store."""
    history, hidden, _ = case.load()
    pairs = history[SERIES].unique().sort(SERIES).sample(fraction=0.1, seed=seed)
    history = history.join(pairs, on=SERIES, how="anti")
    forecaster = Forecaster("auto", case.horizon).fit(history)
    stores = pairs.join(history, on="store", how="semi")["store"].unique()
    lists = pl.concat(forecaster.recommend(store, None) for store in stores)
    year = pl.col("date") > MONTHS.date_of(history["date"].max(), -12)
    units = pl.col("units")
    popularity = history.group_by("product").agg(
        all_units=units.sum(), last_year=units.filter(year).sum(), per_row=units.mean()
    )
    rows = (
        pairs.join(popularity, on="product")
        .join(lists.select(*SERIES, recommended="forecast"), on=SERIES, how="left")
        .join(hidden.group_by(SERIES).agg(units.sum()), on=SERIES, how="left")
        .fill_null(0)
        .filter(pl.len().over("store") >= 3)
    )
    orders = ["recommended", *popularity.columns[1:]]
    by_store = rows.group_by("store").agg(pl.corr(n, "units", method="spearman") for n in orders)
    return {"case": case.name} | by_store[orders].fill_nan(None).mean().row(0, named=True)


def true_lifts(size: market.Size, seed: int = 0) -> pl.DataFrame:
    """Return the lift that the sample extracts give each product under each promotion."""
    parts = []
    for category in range(size.categories):
        products = market.draw_products(size, category, seed)
        ids = ["{:02}-{:02}-{:05}-{:05}".format(*upc) for upc in products.upc]
        lifts = np.expm1(np.outer(products.response, market.log_lifts(category, seed)))
        grid = {
            "product": np.repeat(ids, len(PROMOTION_IDS)),
            "promotion": PROMOTION_IDS * len(ids),
        }
        parts.append(pl.DataFrame(grid | {"truth": lifts.ravel()}))
    return pl.concat(parts)


def recovery(ranking: pl.DataFrame, size: market.Size) -> dict:
    rows = ranking.join(true_lifts(size), on=["product", "promotion"]).filter(pl.col("truth") > 0)
    correlation = pl.corr("lift", "truth", method="spearman")
    means = rows.group_by("promotion").agg(pl.mean("lift", "truth"))
    return {
        "all rows": rows.select(correlation).item(),
        "within a store's product": rows.group_by(SERIES).agg(correlation)["lift"].mean(),
        "promotions' means": means.select(correlation).item(),
        "median ratio": ((1 + rows["lift"]) / (1 + rows["truth"])).median(),
        "95% coverage": rows["truth"].is_between(rows["lower_95"], rows["upper_95"]).mean(),
    }


def show_lifts() -> None:
    size = market.SIZES["small"]
    with TemporaryDirectory() as scratch:
        data = Path(scratch, "data")
        work = Path(scratch, "work")
        write_extracts(data, size)
        run_pipeline(work, Settings().updated(input={"data": data}))
        ranking = pl.read_parquet(work / "outputs/promotion_ranking.parquet")
    show("Rank correlation with the true lifts (synthetic)", pl.DataFrame(recovery(ranking, size)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["totals", "recommendations", "lifts"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("panels", nargs="*")
    arguments = parser.parse_args()
    if arguments.what == "lifts":
        return show_lifts()
    cases = find_cases(arguments.folder or parser.error("Give a folder."), arguments.panels)
    if arguments.what == "totals":
        return show_totals(cases)
    draws = pl.DataFrame([agreement(case, seed) for case in cases for seed in range(3)])
    means = draws.group_by("case", maintain_order=True).mean()
    return show("Rank correlation with real sales, against three kinds of popularity", means)


if __name__ == "__main__":
    main()
