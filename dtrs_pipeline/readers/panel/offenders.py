"""Where in the source files some rows of the panel come from."""

import polars as pl

from dtrs_pipeline.readers.panel.extracts import Extracts
from dtrs_pipeline.readers.sources.delivery import some_of
from dtrs_pipeline.readers.sources.discovery import find_sources, source_name
from dtrs_pipeline.readers.sources.sales_table import SalesTable

SHOWN_LINES = 6


def with_repeated_lines(extracts: Extracts, rows: pl.DataFrame) -> pl.DataFrame:
    """Put before each of some panel `rows` its `source`: the files and lines that repeat its key.

    The panel does not keep line numbers, so the files of those periods are read again.
    """
    keys, ledger = extracts.layout.keys, extracts.dated
    ledger = ledger.filter(pl.col("period").is_in(rows["date"].implode()))
    files = ledger.group_by(date="period").agg(pl.col("source").unique(maintain_order=True))
    places = rows["date"].replace_strict(
        files["date"], list(map(some_of, files["source"].to_list()))
    )

    found = []
    for source in find_sources(extracts.settings):
        name = source_name(source.path, extracts.settings)
        if name in ledger["source"] and isinstance(source, SalesTable):
            for block in source.open().blocks():
                lines = block.rows.with_columns(line=block.numbers, source=pl.lit(name))
                lines = lines.with_columns(
                    pl.col(mode).cast(pl.String).replace(extracts.spellings.get(mode, {}))
                    for mode in extracts.layout.ids
                )
                lines = extracts.coverage.dated(lines).rename({"date": "day", "period": "date"})
                found.append(lines.join(rows, keys, "semi").select(*keys, "day", "source", "line"))
    if found:
        repeats = pl.concat(found).filter(pl.len().over(*keys, "day") > 1).sort("source", "line")
        numbers = pl.col("line").head(SHOWN_LINES).cast(pl.String).str.join(" and ")
        by_file = repeats.group_by(*keys, "source", maintain_order=True).agg(numbers)
        by_key = by_file.group_by(keys).agg(
            pl.format("{} line {}", "source", "line").str.join("; ")
        )
        exact = rows[keys].join(by_key, keys, "left", maintain_order="left")["source"]
        places = exact.fill_null(places)
    return rows.select(places.alias("source"), pl.all())
