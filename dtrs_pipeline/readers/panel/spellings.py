"""One spelling for each id and label of the sales: the one that came first."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from dtrs_model.panel.layout import Layout
from dtrs_model.panel.spelling import folded
from dtrs_model.panel.tally import to_frame
from dtrs_pipeline.readers.sources.extracts import read_whole_part

# For each column, what its other spellings are read as.
Spellings = dict[str, dict[str, str]]


def names_in(parts: list[Path], layout: Layout) -> dict[str, pl.Series]:
    """Return the distinct values of each id and label column, without reading the rows."""
    found: dict[str, list[pa.Array]] = {}
    for tallies in map(read_whole_part, parts):
        for name in filter(tallies.column_names.__contains__, (*layout.ids, *layout.labels)):
            found.setdefault(name, []).extend(chunk.dictionary for chunk in tallies[name].chunks)
    return {name: pl.Series(pa.chunked_array(each).unique()) for name, each in found.items()}


def find_spellings(parts: list[Path], layout: Layout, names: Mapping[str, pl.Series]) -> Spellings:
    """Ids that each have their own figure for the same period are two, however alike."""
    spellings = {}
    for column, values in names.items():
        if (alike := values.filter(folded(values).is_duplicated())).is_empty():
            continue
        wanted = pa.array(alike.to_list(), pa.string())
        tables = (each for each in map(read_whole_part, parts) if column in each.column_names)
        rows = pl.concat(to_frame(t.filter(pc.is_in(t[column], wanted))) for t in tables)
        rows = rows.with_columns(key_=folded(rows[column]))
        days = pl.col("days").bitwise_count_ones()
        transactions = pl.col("repeats_").any().over("key_")
        if column in layout.ids:
            others = [name for name in layout.keys if name != column]
            together = days.sum() > pl.col("days").bitwise_or().bitwise_count_ones()
            rows = rows.with_columns(
                repeats_=pl.col("lines") > days,
                together_=(together & (pl.col(column).n_unique() > 1)).over("key_", *others),
            ).filter(transactions | ~pl.col("together_").any().over("key_"))
        firsts = rows.group_by("key_", column).agg(pl.min("date"), pl.sum("lines"))
        ordered = firsts.sort("date", "lines", column, descending=[False, True, False])
        pairs = ordered.select(column, usual_=pl.first(column).over("key_")).sort(column)
        if changes := {old: new for old, new in pairs.iter_rows() if old != new}:
            spellings[column] = changes
    return spellings


def with_spellings(tallies: pa.Table, spellings: Spellings) -> pa.Table:
    for column, changes in spellings.items():
        whole = tallies[column].combine_chunks()
        names = pl.Series(whole.dictionary).replace(changes).to_arrow().cast(pa.string())
        renamed = pa.DictionaryArray.from_arrays(whole.indices, names, safe=False)
        tallies = tallies.set_column(tallies.column_names.index(column), column, renamed)
    return tallies
