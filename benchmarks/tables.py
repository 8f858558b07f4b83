"""A large synthetic CSV file to typed rows, against a bare `polars.read_csv`.

    python -m benchmarks.tables [--rows 10000000]

Each reader runs in a fresh process, as a user's would, and then again in the same one, where it
need not ask the system for memory. Imports are not timed. Bare Polars leaves dates as text and
turns the product ids into numbers.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from benchmarks.panels import show
from benchmarks.sample import seconds
from dtrs_pipeline.readers.tables.table import read_table
from dtrs_pipeline.settings import Settings

ROUNDS = 5


def sales(rows: int) -> pl.DataFrame:
    row = pl.int_range(rows)
    return pl.select(
        store="s" + (row // 100_000).cast(pl.String),
        product=(4_006_381_000_000 + row // 100 % 1000 * 7).cast(pl.String),
        promotion=pl.when(row.hash() % 4 > 0).then(pl.lit("none")).otherwise(pl.lit("deal")),
        date=pl.date(2015 + row % 100 // 12, 1 + row % 100 % 12, 1),
        units=row.hash(1) % 300,
    )


def first_and_again(reader: str, path: Path, separator: str) -> list[float]:
    read = partial(pl.read_csv, path, separator=separator)
    if reader == "dtrs":
        read = partial(
            read_table, path, Settings(), ["store", "product", "promotion", "date", "units"]
        )
    return seconds(read, read)


def compare(name: str, path: Path, separator: str) -> dict:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        times = [
            (reader, *fresh.submit(first_and_again, reader, path, separator).result())
            for _ in range(ROUNDS)
            for reader in ("polars", "dtrs")
        ]
    table = pl.DataFrame(times, ["reader", "first", "again"], orient="row")
    peer, own = table.group_by("reader", maintain_order=True).median().iter_rows(named=True)
    ratios = {f"ratio, {when}": own[when] / peer[when] for when in ("first", "again")}
    return {"file": name, "Polars": peer["first"], "dtrs": own["first"], **ratios}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    table = sales(parser.parse_args().rows)
    with TemporaryDirectory() as scratch:
        clean = Path(scratch) / "clean.csv"
        export = Path(scratch) / "export.csv"
        table.write_csv(clean)
        table.with_columns("Store " + pl.col("store"), pl.col("units") / 4).write_csv(
            export,
            separator=";",
            decimal_comma=True,
            date_format="%d.%m.%Y",
            line_terminator="\r\n",
        )
        del table
        results = [compare("clean", clean, ","), compare("European export", export, ";")]
    show(f"Median seconds of {ROUNDS} rounds", pl.DataFrame(results))


if __name__ == "__main__":
    main()
