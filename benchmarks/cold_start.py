"""Remove a tenth of the products from history, and forecast them from their category.

    python -m benchmarks.cold_start FOLDER [PANEL ...] [--draws N]

The yardstick is the mean of each store and category: over all history or over its last year,
whichever does better. Each panel's last case is used.
"""

import argparse
from pathlib import Path

import polars as pl

from benchmarks.panels import Case, find_cases, show
from dtrs_model import Forecaster
from dtrs_model.forecasting.baselines import recent_mean


def one_draw(case: Case, seed: int) -> dict:
    history, hidden, layout = case.load()
    products = hidden.join(history, on="product", how="semi")["product"].unique().sort()
    removed = pl.col("product").is_in(products.sample(fraction=0.1, seed=seed).to_list())
    history, hidden = history.filter(~removed), hidden.filter(removed)
    rows = Forecaster("auto", case.horizon).fit(history).predict(hidden, [95])
    units = rows["units"]
    means = (recent_mean(history, hidden, layout, months) for months in (12, 1200))
    return {
        "case": case.name,
        "units": units.sum(),
        "forecast": rows["forecast"].sum(),
        "error": (rows["forecast"] - units).abs().sum(),
        "yardstick": min((mean - units).abs().sum() for mean in means),
        "covered": units.is_between(rows["lower_95"], rows["upper_95"]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    parser.add_argument("--draws", type=int, default=5)
    arguments = parser.parse_args()
    cases = {case.path: case for case in find_cases(arguments.folder, arguments.panels)}.values()
    draws = pl.DataFrame(
        [one_draw(case, seed) for case in cases for seed in range(arguments.draws)]
    )
    summary = draws.group_by("case", maintain_order=True).agg(
        wape=pl.sum("error") / pl.sum("units"),
        yardstick_wape=pl.sum("yardstick") / pl.sum("units"),
        worst_ratio=(pl.col("error") / pl.col("yardstick")).max(),
        bias=pl.sum("forecast") / pl.sum("units") - 1,
        coverage_95=pl.mean("covered"),
        least_coverage=pl.min("covered"),
    )
    show(f"Removed products, over {arguments.draws} draws", summary)


if __name__ == "__main__":
    main()
