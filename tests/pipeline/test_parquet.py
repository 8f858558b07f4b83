"""Tables that are written whole or in parts, as four independent readers see them."""

from datetime import date, timedelta

import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from dtrs_pipeline.stages.exports import write_table
from dtrs_pipeline.workspace import parquet

n = pl.col("n")
TABLE = pl.DataFrame({"n": range(-500, 500)}).with_columns(
    store=pl.format("é {}", n // 7),
    market=pl.when(n % 3 > 0).then(pl.lit("north")),
    date=pl.lit(date(2024, 1, 1)) + pl.duration(days=n // 100),
    forecast=n / 3,
    weight=n % 2 / 2,
    cold_start=n % 5 == 0,
)


def joined(tables, folder):
    with parquet.PartsWriter(whole := folder / "whole.parquet") as writer:
        for table in tables:
            parquet.write_part(table, part := folder / "part.arrow")
            writer.append(part)
    return whole


def read_with_duckdb(path):
    import duckdb

    return duckdb.read_parquet(str(path)).pl()


def read_with_fastparquet(path):
    import fastparquet

    with path.open("rb") as file:
        rows = fastparquet.ParquetFile(file).to_pandas()
    # pandas has no type for dates, nor for the text of an empty column.
    return pl.from_pandas(rows).cast({"date": pl.Date, "store": pl.String, "market": pl.String})


def read_with_pyarrow(path):
    return pl.from_arrow(pq.read_table(path))


READERS = [read_with_duckdb, read_with_fastparquet, read_with_pyarrow, pl.read_parquet]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("ends", [[0, 0], [1000], [0, 0, 1, 2, 3, 640, 1000], range(50, 1001, 50)])
def test_parts_read_back_as_one_table(tmp_path, monkeypatch, read, ends):
    monkeypatch.setattr(parquet, "GROUP_ROWS", 30)
    coded = TABLE.cast({"store": pl.Enum(TABLE["store"].unique()), "market": pl.Enum(["north"])})
    spans = zip([0, *ends], ends, strict=False)
    path = joined([(coded if a % 3 else TABLE)[a:b] for a, b in spans], tmp_path)
    assert list(tmp_path.iterdir()) == [path]
    assert_frame_equal(read(path), TABLE[: ends[-1]], check_exact=True)


@pytest.mark.parametrize("read", READERS)
def test_an_export_of_repeating_and_then_distinct_text_reads_back(tmp_path, read):
    # Polars' own writer would give the chunks a row group each, and only the first a dictionary.
    distinct = pl.concat([TABLE] * 4).with_columns(store=pl.format("shop {}", pl.row_index()))
    table = pl.concat([TABLE.head(10), distinct.rechunk()], rechunk=False)
    write_table(table.lazy(), path := tmp_path / "table.parquet", "parquet", "table")
    assert_frame_equal(read(path), table, check_exact=True)


def test_every_published_table_comes_from_this_writer(live):
    paths = (live / "outputs").glob("*.parquet")
    assert {pq.read_metadata(path).created_by.split()[0] for path in paths} == {"parquet-cpp-arrow"}


def test_a_filter_on_the_statistics_of_row_groups_loses_no_row(tmp_path):
    path = joined(TABLE.iter_slices(70), tmp_path)
    for wanted in (pl.col("date") > date(2024, 1, 1) + timedelta(2), pl.col("store") == "é 9"):
        assert_frame_equal(pl.scan_parquet(path).filter(wanted).collect(), TABLE.filter(wanted))


def test_members_that_a_part_lacks_leave_no_trace_in_it(tmp_path):
    rows, stores = TABLE.head(20), TABLE["store"].unique()
    one, other = (rows.cast({"store": pl.Enum(s)}) for s in (stores, rows["store"].unique()))
    assert joined([one], tmp_path).read_bytes() == joined([other], tmp_path).read_bytes()


def test_parts_with_other_columns_are_not_joined(tmp_path):
    with pytest.raises(ValueError, match="schema does not match"):
        joined([TABLE, TABLE.cast({"n": float})], tmp_path)
