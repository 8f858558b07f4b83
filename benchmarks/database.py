"""Ten million synthetic rows from PostgreSQL, against the same rows from a CSV file.

    python -m benchmarks.database [--rows 10000000] [--whole]

It starts a server of its own, which shares the cores. Each figure is of the real command in a
process of its own: `dtrs inspect`, which builds and gates the panel, or with --whole, `dtrs run`.
"""

import argparse
import os
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.panels import show
from benchmarks.sample import measured
from tests.support.postgresql import PASSWORD, running

STORES = 100
WEEKS = 125


def weekly_sales(rows: int) -> pl.DataFrame:
    random = np.random.default_rng(0)
    products = -(-rows // STORES // WEEKS)
    week, store, product = np.unravel_index(np.arange(rows), (WEEKS, STORES, products))
    deal = random.random(rows) < 0.15
    size = np.exp(random.normal(1.5, 0.8, products))[product] * (1 + deal)
    return pl.select(
        store=pl.format("S{}", pl.Series(store)),
        product=pl.format("P{}", pl.Series(product)),
        date=date(2021, 1, 4) + pl.duration(weeks=pl.Series(week)),
        promotion=pl.Series(["none", "deal"])[deal.astype(int)],
        units=random.poisson(size),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    readings = []
    os.environ["PGPASSWORD"] = PASSWORD
    with running() as server, TemporaryDirectory() as scratch:
        (sales := weekly_sales(arguments.rows)).write_csv(file := Path(scratch, "sales.csv"))
        server.load("sales", sales)
        server.execute("VACUUM ANALYZE sales")
        del sales
        for number in range(arguments.rounds):
            for name, data in {
                "CSV": [file],
                "PostgreSQL": [server.url, "--table", "sales"],
            }.items():
                whole = ["run", *data, "--workspace", Path(scratch, f"{name}{number}")]
                words = whole if arguments.whole else ["inspect", *data]
                readings.append({"from": name} | measured(words))
    table = pl.DataFrame(readings).group_by("from", maintain_order=True).median()
    ratios = [(pl.col(name) / pl.first(name)).alias(f"{name} ratio") for name in ("seconds", "GB")]
    show(f"{arguments.rows:,} synthetic rows", table.with_columns(ratios))


if __name__ == "__main__":
    main()
