"""Files that are joined from parts, as two independent readers see them."""

from datetime import date, timedelta

import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from dtrs_pipeline.workspace import parquet

n = pl.col("n")
TABLE = pl.DataFrame({"n": range(-500, 500)}).with_columns(
    store=pl.format("é {}", n // 7),
    market=pl.when(n % 3 > 0).then(pl.lit("north")),
    date=pl.lit(date(2024, 1, 1)) + pl.duration(days=n // 100),
    forecast=n / 3,
    weight=n % 2 / 2,
    cold_start=n % 5 == 0,
    # Thrift writes a list of fifteen or more in another way.
    **{f"q{share}": n * share for share in range(10)},
)


def joined(tables, folder):
    paths = [folder / f"{number}.part" for number in range(len(tables))]
    for table, path in zip(tables, paths, strict=True):
        parquet.write_part(table, path)
    file = parquet.Joined(paths[0])
    for path in paths[1:]:
        file.append(path)
    file.finish(whole := folder / "whole.parquet")
    return whole


@pytest.mark.parametrize("ends", [[1000], [0, 1, 1, 640, 1000, 1000], range(50, 1001, 50)])
def test_parts_read_back_as_one_table(tmp_path, monkeypatch, ends):
    monkeypatch.setattr(parquet, "GROUP_ROWS", 30)
    coded = TABLE.cast({"store": pl.Enum(TABLE["store"].unique()), "market": pl.Enum(["north"])})
    spans = zip([0, *ends], ends, strict=False)
    path = joined([(coded if a % 3 else TABLE)[a:b] for a, b in spans], tmp_path)
    assert list(tmp_path.iterdir()) == [path]
    assert_frame_equal(pl.read_parquet(path), TABLE)
    assert_frame_equal(pl.from_arrow(pq.read_table(path)), TABLE)
    later = pl.col("date") > date(2024, 1, 1) + timedelta(2)
    assert_frame_equal(pl.scan_parquet(path).filter(later).collect(), TABLE.filter(later))


def test_members_that_a_part_lacks_leave_no_trace_in_it(tmp_path):
    rows, stores = TABLE.head(20), TABLE["store"].unique()
    one, other = (rows.cast({"store": pl.Enum(s)}) for s in (stores, rows["store"].unique()))
    assert joined([one], tmp_path).read_bytes() == joined([other], tmp_path).read_bytes()


def test_parts_with_other_columns_are_not_joined(tmp_path):
    with pytest.raises(RuntimeError, match="differ in their columns"):
        joined([TABLE, TABLE.cast({"n": float})], tmp_path)
