from datetime import date

import pytest

from dtrs_pipeline.readers.iri import sales
from dtrs_pipeline.readers.iri.format import week_ending, weeks_of
from tests.support.pipeline import dtrs, panel_of

HEADER = "IRI_KEY WEEK SY GE VEND  ITEM  UNITS DOLLARS  F    D PR"
LINES = [
    " 200001 1114  0  1  4200    77     3     8.97 NONE 0 0",
    " 200001 1117  0  1  4200    77     4    11.96 NONE 0 0",
    " 200001 1116  0  1  4200    77    20    39.80 A+   2 1",
    " 200001 1118  0  2  4200    77     5    14.95 FS-B 0 0",
    "1300002 1121 88  4 99998 31000 10000 19900.00      1 0",
]
STORES = [
    "IRI_KEY OU EST_ACV  Market_Name              Open Clsd MskdName",
    " 200001 DR 3.100001 WASHINGTON, DC            610 1115 Chain4  ",
    " 200001 DR     3.25 WASHINGTON, DC           1116 9998 Chain41 ",
    "1300002 DR      0.9 PEORIA/SPRINGFLD.         900 9998 NONE    ",
]


def deliver(folder, name="soup_drug_1114_1165", lines=LINES, stores=STORES, end="\r\n"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(end.join([HEADER, *lines]).encode("latin-1"))
    (folder / "Delivery_Stores").write_bytes(end.join([*stores, ""]).encode())


@pytest.mark.parametrize("end", ["\r\n", "\n"])
@pytest.mark.parametrize("block_bytes", [70, 10**6])
def test_lines_become_monthly_rows(tmp_path, monkeypatch, end, block_bytes):
    monkeypatch.setattr(sales, "BLOCK_BYTES", block_bytes)
    deliver(tmp_path / "Year1/External/soup", end=end)
    rows = panel_of(tmp_path)
    assert rows.drop("market", "category", "promotion_group").rows() == [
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
        for stray in ("soup_PANEL_DR_1114_1165.dat", "DEMOS.CSV", f"{name}.bak"):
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
