import gzip
import io
import re
from datetime import date
from itertools import pairwise

import pandas as pd
import pytest

from dtrs_pipeline.readers.sources.iri import sales
from dtrs_pipeline.readers.sources.iri.format import week_ending, weeks_of
from tests.support.command import dtrs, panel_of
from tests.support.iri import LINES, STORES, deliver


@pytest.mark.parametrize("end", ["\r\n", "\n"])
@pytest.mark.parametrize("block_bytes", [70, 10**6])
def test_lines_become_monthly_rows(tmp_path, monkeypatch, end, block_bytes):
    monkeypatch.setattr(sales, "BLOCK_BYTES", block_bytes)
    deliver(tmp_path / "Year1/External/soup", end=end)
    rows = panel_of(tmp_path)
    assert rows.drop("market", "category", "promotion_group", "price", "paid_price").rows() == [
        ("200001", "00-01-04200-00077", "A+-D2-PR1", "2001-01-01", "20.0", "1.0"),
        ("200001", "00-01-04200-00077", "NONE-D0-PR0", "2001-01-01", "7.0", "3.0"),
        ("1300002", "88-04-99998-31000", "NONE-D1-PR0", "2001-02-01", "10000.0", "1.0"),
        ("200001", "00-02-04200-00077", "B-D0-PR0", "2001-02-01", "5.0", "1.0"),
    ]
    assert rows.select("market", "category", "promotion_group").rows()[::2] == [
        ("WASHINGTON, DC", "soup", "price reduction"),
        ("PEORIA/SPRINGFLD.", "soup", "regular price"),
    ]


def test_folder_layouts_and_the_choice_of_outlets_and_categories(tmp_path):
    places = {
        "Academic Dataset External/Year1/External/soup": "soup_drug_1114_1165",
        "Year 10 and 11 DVD/Year1/paptowls": "PAPTOWLS_GROC_1114_1165.dat",
        "Year1/toothpa/toothpa": "toothpa_drug_1114_1165.txt",
    }
    for number, (folder, name) in enumerate(places.items()):
        lines = [line.replace(" 4200", f" 420{number}") for line in LINES[:2]]
        deliver(tmp_path / "iri" / folder, name, lines)
        for stray in ("soup_PANEL_DR_1114_1165.dat", "DEMOS.CSV", f"{name}.bak", f"{name}.zip"):
            (tmp_path / "iri" / folder / stray).write_text("not sales")
    assert set(panel_of(tmp_path / "iri")["category"]) == {"soup", "paptowl", "toothpa"}
    (tmp_path / "c.toml").write_text('[iri]\noutlets = ["drug"]\ncategories = ["soup", "paptowl"]')
    assert set(panel_of(tmp_path / "iri", "--config", tmp_path / "c.toml")["category"]) == {"soup"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (LINES[0][:30] + "\n", "not fixed-width"),
        (LINES[0][:30], "cut off"),
        (LINES[0][1:] + " ", "not fixed-width"),
        (LINES[0].replace("NONE", "N\xd6NE"), "not fixed-width"),
        (LINES[0].replace("    3 ", "      "), "not fixed-width"),
        (LINES[0].replace("    3 ", "  - 3 "), "not fixed-width"),
        (LINES[0].replace("    3 ", "    - "), "not fixed-width"),
        (LINES[0].replace("NONE", "A  +"), "not fixed-width"),
        (LINES[0].replace("NONE", "D   "), "not fixed-width"),
        (LINES[0].replace("0 0", "3 0"), "not fixed-width"),
        (LINES[0].replace("1114", "1200"), "outside the weeks"),
    ],
)
def test_a_damaged_line_is_named(tmp_path, monkeypatch, line, message):
    monkeypatch.setattr(sales, "BLOCK_BYTES", 70)
    deliver(tmp_path, lines=[*LINES, line])
    printed = dtrs("inspect", tmp_path, status=2).stderr
    for words in ("soup_drug_1114_1165: 1 line(s)", message, "line=7"):
        assert words in printed


def test_returns_are_netted_and_blank_lines_passed_over(tmp_path):
    deliver(tmp_path, lines=[LINES[0].replace("    3 ", "  -13 "), "", LINES[1], LINES[3], ""])
    assert panel_of(tmp_path)["units"].to_list() == ["-9.0"]


def test_missing_or_damaged_stores_are_named(tmp_path):
    deliver(tmp_path, stores=[*STORES, "oops"])
    assert "Delivery_Stores, line 5" in dtrs("inspect", tmp_path, status=2).stderr
    (tmp_path / "Delivery_Stores").unlink()
    assert "no Delivery_Stores" in dtrs("inspect", tmp_path, status=2).stderr


def test_weeks_and_years():
    assert week_ending(1739) == date(2012, 12, 30)
    assert [weeks_of(2001), weeks_of(2006)] == [range(1114, 1166), range(1374, 1427)]


def as_csv(content, **options):
    """Read fixed-width text and save it as a table, as a pandas user would."""
    header = content.split(b"\r\n")[0].decode()
    cuts = (
        (0, 8, 11, 20, 45, 50, 55, 63)
        if "Market" in header
        else (0, 8, 13, 16, 19, 25, 31, 37, 46, 51, 53, 54)
    )
    options_of_reading = {"names": header.split(), "skiprows": 1, "keep_default_na": False}
    table = pd.read_fwf(io.BytesIO(content), colspecs=list(pairwise(cuts)), **options_of_reading)
    return table.to_csv(**options).encode()


COPIES = {
    "gzip": ("soup_drug_1114_1165.gz", "Delivery_Stores.gz", gzip.compress),
    "renamed": ("Soup sales 2001.txt", "stores.txt", bytes),
    "named by its folder": ("export.dat", "delivery stores.dat", bytes),
    "csv": ("soup_drug_1114_1165.csv", "Delivery_Stores.csv", lambda c: as_csv(c, index=False)),
    "csv with an index": ("soup.csv.gz", "list.csv", lambda c: gzip.compress(as_csv(c, sep=";"))),
    "tabs": ("soup_drug_1114_1165", "Delivery_Stores", lambda c: as_csv(c, sep="\t", index=False)),
    "CR": ("soup_drug_1114_1165", "Delivery_Stores", lambda c: c.replace(b"\n", b"")),
    "padded": ("soup_drug_1114_1165", "Delivery_Stores", lambda c: c.replace(b"\r", b"  \r")),
    "squeezed": ("soup.txt", "Delivery_Stores", lambda c: re.sub(rb"(?m)^ | (?= )", b"", c)),
    "UTF-16": ("soup_drug_1114_1165", "Delivery_Stores", lambda c: c.decode().encode("utf-16")),
}


@pytest.mark.parametrize("copy", COPIES)
def test_a_copy_reads_as_the_delivery(tmp_path, copy):
    deliver(folder := tmp_path / "soup")
    rows, (*names, change) = panel_of(tmp_path), COPIES[copy]
    for old, new in zip(("soup_drug_1114_1165", "Delivery_Stores"), names, strict=True):
        (folder / old).rename(folder / new).write_bytes(change((folder / new).read_bytes()))
    assert panel_of(tmp_path).equals(rows)


def test_a_damaged_line_of_a_copy_is_named_and_a_backup_is_passed_over(tmp_path):
    deliver(tmp_path)
    path, rows = tmp_path / "soup_drug_1114_1165", panel_of(tmp_path)
    path.with_suffix(".bak").write_bytes(path.read_bytes())
    assert panel_of(tmp_path).equals(rows)
    path.write_bytes(as_csv(path.read_bytes(), index=False).replace(b",20,", b",many,"))
    assert "line=4" in dtrs("inspect", tmp_path, status=2).stderr
