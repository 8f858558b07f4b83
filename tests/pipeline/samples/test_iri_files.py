import re
from collections import Counter
from dataclasses import replace
from datetime import date, timedelta

import polars as pl
import pytest

from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.samples.names import product_names
from tests.support.command import dtrs, panel_of

LINE = re.compile(
    r"[ \d]\d{6} \d{4} [ \d]\d [ \d]\d [ \d]{4}\d [ \d]{4}\d [ \d]{4}\d [ \d]{4}\d\.\d\d "
    r"(NONE|[ABC]   |A\+  ) [012] [01]\r\n"
)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("iri")
    dtrs("sample-iri", folder)
    return folder


@pytest.fixture(scope="module")
def panel(sample):
    rows = panel_of(sample).cast({"units": pl.Float64, "exposure": pl.Float64})
    return rows.with_columns(
        pl.col("date").str.to_date(), rate=pl.col("units") / pl.col("exposure")
    )


def sales_lines(sample):
    for path in sample.rglob("*_[dg]r[uo][gc]_*"):
        header, *lines = path.read_bytes().decode("ascii").splitlines(keepends=True)
        assert len(header) == 57
        yield from lines


def test_files_are_byte_exact_and_have_the_known_quirks(sample):
    assert all(map(LINE.fullmatch, sales_lines(sample)))
    assert (sample / "Year6/External/paptowl/paptowl_groc_1374_1426").is_file()
    assert (sample / "Year8/paptowls/paptowl_drug_1479_1530").is_file()
    copies = [path.read_bytes() for path in sample.glob("Year8/*/Delivery_Stores")]
    rows = copies[0].splitlines(keepends=True)
    assert {len(row) for row in rows} == {65}
    assert len({row[:7] for row in rows}) < len(rows)
    assert len(set(copies)) > 1


def test_the_panel_has_the_units_that_plain_splitting_finds(sample, panel):
    expected = Counter()
    for line in sales_lines(sample):
        store, week, *_, units = line.split()[:7]
        sunday = date(2001, 1, 7) + timedelta(weeks=int(week) - 1114)
        expected[store, sunday.replace(day=1)] += int(units)
    found = panel.group_by("store", "date").agg(pl.sum("units")).iter_rows()
    assert {(store, month): units for store, month, units in found} == expected


def test_sales_are_lifelike(panel):
    volumes = panel.group_by("product").agg(pl.sum("units"))["units"].sort(descending=True)
    assert volumes.head(len(volumes) // 5).sum() > 0.6 * volumes.sum()
    for category, high, low in (("beer", 7, 1), ("soup", 1, 7)):
        month = pl.col("date").dt.month()
        rates = [panel.filter(month == m, category=category)["rate"].mean() for m in (high, low)]
        assert rates[0] > 1.3 * rates[1]
    cut, regular = (panel.filter(promotion=p) for p in ("B-D1-PR1", "NONE-D0-PR0"))
    paired = cut.join(regular, on=["store", "product", "date"])
    assert paired["rate"].sum() > 1.8 * paired["rate_right"].sum()
    assert panel["promotion"].n_unique() == 30
    for mode in ("store", "product"):
        lives = panel.group_by(mode).agg(first=pl.min("date"), last=pl.max("date"))
        assert lives["first"].max() > date(2006, 1, 1)
        assert lives["last"].min() < date(2009, 1, 1)


def test_the_same_size_gives_the_same_bytes(tmp_path):
    size = replace(SIZES["small"], years=range(2001, 2002), categories=1)
    for name in "ab":
        write_extracts(tmp_path / name, size)
    a, b = ((tmp_path / n / "Year1/External/beer/beer_drug_1114_1165").read_bytes() for n in "ab")
    assert a == b


def test_the_demo_has_a_name_of_its_own_for_every_product(tmp_path):
    size = replace(SIZES["small"], years=range(2008, 2009), stores=2)
    write_extracts(tmp_path / "iri", size)
    names = product_names(size)
    assert set(panel_of(tmp_path / "iri")["product"]) <= set(names["product"])
    assert names["description"].n_unique() == size.products
