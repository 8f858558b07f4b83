"""How well known truths are recovered from synthetic data: planted tensors, and elasticities.

python -m benchmarks.recovery tensors|elasticities
"""

import argparse

import polars as pl

from benchmarks.panels import show
from dtrs_model import DTRS, Forecaster
from tests.support.sales import planted_tensor, priced_sales

TENSORS = [
    {"sizes": (3000, 471, 30), "cells": 600_000, "rank": 10},
    {"sizes": (600, 150, 30), "cells": 60_000, "rank": 10},
    {"sizes": (100, 60, 5), "cells": 12_000, "rank": 8},
    {"sizes": (80, 50, 20, 10), "cells": 40_000, "rank": 5},
    {"sizes": (400, 200), "cells": 20_000, "rank": 6},
    {"sizes": (400, 200, 20), "cells": 50_000, "rank": 6, "skew": 1.0},
    {"sizes": (300, 100, 30), "cells": 25_000, "rank": 10, "mean": 0.0},
    {"sizes": (300, 150, 40), "cells": 80_000, "rank": 20},
]
PERIODS = {"month": 48, "week": 110, "day": 300}
SEEDS = range(3)


def tensor_errors(shape: dict) -> dict:
    rows, columns = planted_tensor(**shape)
    hidden = rows[: len(rows) // 30]
    seen = rows[len(rows) // 30 :]
    found = {"tensor": ", ".join(map(str, shape.values()))}
    for seed in SEEDS:
        answers = DTRS(shape["rank"], 1.0, seed=seed).fit(seen, columns).predict(hidden)
        found[f"seed {seed}"] = ((answers["forecast"] - answers["y"]) ** 2).mean() ** 0.5
    return found


def estimates(period: str, seed: int) -> pl.DataFrame:
    sales = priced_sales(period, PERIODS[period], products=30, seed=seed)
    model = Forecaster(horizon=4, period=period, drivers=["display"]).fit(sales)
    truth = sales.group_by(key="product").agg(truth=pl.first("elasticity"))
    return model.elasticities().join(truth, "key").with_columns(period=pl.lit(period))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subject", choices=["tensors", "elasticities"])
    if parser.parse_args().subject == "tensors":
        show("RMSE on hidden rows, where the noise is 1", pl.DataFrame(map(tensor_errors, TENSORS)))
        return
    rows = pl.concat(estimates(period, seed) for period in PERIODS for seed in SEEDS)
    error = (pl.col("elasticity") / pl.col("truth") - 1).abs().median()
    inside = pl.col("truth").is_between("lower_95", "upper_95").mean()
    by_period = rows.group_by("period", maintain_order=True)
    show("Products' elasticities", by_period.agg(median_error=error, inside_95=inside))


if __name__ == "__main__":
    main()
