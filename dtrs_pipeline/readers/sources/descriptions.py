"""Products' descriptions, from a column of the sales or of the products' lookup."""

from collections.abc import Iterator
from datetime import date

import polars as pl

from dtrs_model.common.tables import as_text
from dtrs_pipeline.readers.cells import ids
from dtrs_pipeline.readers.roles.wanted import Wanted
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.readers.sources.sales_table import SalesTable
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.settings import Settings


def read_descriptions(
    settings: Settings, products: pl.Series, last: date | None = None
) -> pl.DataFrame:
    """Return the latest `description` of those `products` that have one, by any `last` day."""
    found = pl.DataFrame(schema={"product": pl.String, "description": pl.String})
    for table in _tables(settings):
        found = pl.concat([*_described(table, last), found]).unique("product", keep="last")
        if products.is_in(found["product"].implode()).all():
            break
    return found.filter(pl.col("product").is_in(products.implode())).sort("product")


def _tables(settings: Settings) -> Iterator[Table]:
    """Files are read from the last backward, and only as long as they have descriptions."""
    if path := settings.lookups.get("product"):
        lookup = Table(path, Wanted(settings, ["product"], ["category"]))
        yield from [lookup] * (lookup.roles.caption is not None)
    for source in reversed(find_sources(settings)):
        if not isinstance(source, SalesTable) or (table := source.open()).roles.caption is None:
            return
        yield table


def _described(table: Table, last: date | None) -> Iterator[pl.DataFrame]:
    assert table.roles.caption is not None
    places = {"product": table.roles.places["product"], "description": table.roles.caption}
    for cells in table.cells_until(list(places.values()), last):
        rows = pl.DataFrame({name: as_text(cells[str(at)]) for name, at in places.items()})
        rows = rows.unique(keep="last", maintain_order=True)
        yield pl.DataFrame({each.name: ids.cleaned(each) for each in rows}).drop_nulls()
