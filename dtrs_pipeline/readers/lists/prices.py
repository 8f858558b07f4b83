"""Prices, from the revenue in the sales or from a list. Only recommendations use them."""

from datetime import date
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.readers.tables.table import read_table
from dtrs_pipeline.settings import Settings


def recent_takings(settings: Settings, first: date, end: date) -> pl.DataFrame:
    """Return the `revenue` and `units` of products, over the priced lines from `first` to `end`."""
    sums = [
        rows.filter(pl.col("date").is_between(first, end, "left"), pl.col("revenue").is_not_null())
        .group_by("product")
        .agg(pl.sum("revenue", "units"))
        for source in find_sources(settings)
        for rows in source.takings(first)
    ]
    if not sum(map(len, sums)):
        raise InputError(
            f"{settings.input.data} has no revenue or price that reads as a number in its last "
            "year. Name the column as columns.revenue or columns.price in dtrs.toml, or give "
            "--prices FILE."
        )
    return pl.concat(sums)


def price_list(path: Path, settings: Settings, notes: list[str]) -> pl.DataFrame:
    return read_table(path, settings, ["product", "price"], notes)
