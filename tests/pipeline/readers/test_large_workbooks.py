"""Only the sheets that are read count toward a workbook's limits, which are lowered here."""

import shutil
import subprocess
import zipfile

import openpyxl
import pytest

from dtrs_model import InputError
from dtrs_pipeline import limits
from dtrs_pipeline.readers.files.workbook import Workbook
from dtrs_pipeline.readers.lists.stock import read_stock
from dtrs_pipeline.report.sheets import Book, SheetColumn
from dtrs_pipeline.settings import Settings

OFFICE = shutil.which("soffice")
STOCK = [SheetColumn(name) for name in ("product", "on_hand", "lead_days")]
LINES = [("007", 4, 2), ("tea", 0, 9)]
LIMIT = 40_000


@pytest.fixture
def book(tmp_path, monkeypatch):
    """A short list of stock, after a sheet that is past the limit."""
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", LIMIT)
    with Book(path := tmp_path / "book.xlsx") as written:
        written.add(
            "History", [SheetColumn("week"), SheetColumn("sold")], ((n, n / 7) for n in range(900))
        )
        written.add("Stock", STOCK, LINES)
    return path


def stock_in(path):
    known = {"store": ["all"], "product": [product for product, *_ in LINES]}
    return read_stock(path, Settings(), known)[0].drop("line", "store").rows()


def has_stock(header):
    return float("on_hand" in header)


def save_with_openpyxl(path):
    openpyxl.load_workbook(path).save(path)


def save_with_libreoffice(path):
    profile = f"-env:UserInstallation={path.with_name('profile').as_uri()}"
    command = [OFFICE, profile, "--headless", "--convert-to", "xlsx", "--outdir", "new", path]
    subprocess.run(command, check=True, capture_output=True, timeout=240, cwd=path.parent)
    (path.parent / "new" / path.name).replace(path)


def pad(path, name, before):
    """Make one part of a workbook larger than the limit, with spaces."""
    with zipfile.ZipFile(path) as archive:
        parts = {each: archive.read(each) for each in archive.namelist()}
    parts[name] = parts.get(name, before).replace(before, b" " * 2**21 + before, 1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for each, content in parts.items():
            archive.writestr(each, content)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: None,
        save_with_openpyxl,
        lambda path: pad(path, "xl/calcChain.xml", b"<calcChain/>"),
        pytest.param(
            save_with_libreoffice,
            marks=[
                pytest.mark.slow,
                pytest.mark.skipif(OFFICE is None, reason="LibreOffice is not on the PATH"),
            ],
        ),
    ],
)
def test_a_small_sheet_is_read_from_a_large_workbook(book, save):
    save(book)
    assert stock_in(book) == LINES


def test_neither_the_packed_size_nor_the_cells_of_other_sheets_count(book, monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", book.stat().st_size - 1)
    assert stock_in(book) == LINES
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 10**6)
    monkeypatch.setattr(limits, "WORKBOOK_CELLS", 5000)
    assert stock_in(shutil.copy(book, book.with_name("copy.xlsx"))) == LINES


def test_the_sheet_that_is_read_keeps_all_its_rows(book):
    lines = [(f"p{n}", n, 1) for n in range(limits.TITLE_LINES + 20)]
    with Book(book) as written:
        written.add("Stock", STOCK, lines)
        written.add("History", [SheetColumn("sold")], ([n / 7] for n in range(900)))
    assert stock_in(book) == lines
    assert Workbook(book, None, has_stock).notes == [
        "Of the workbook's sheets, only Stock is read, and not History."
    ]


@pytest.mark.parametrize(
    ("part", "before"),
    [
        ("xl/worksheets/sheet2.xml", b"<row "),
        ("xl/worksheets/sheet2.xml", b"</sheetData>"),
        ("xl/sharedStrings.xml", b"<sst/>"),
    ],
)
def test_a_zip_bomb_in_what_is_read_is_refused(book, part, before):
    pad(book, part, before)
    with pytest.raises(InputError, match=r"unpacks to 2,1\d\d,\d+ bytes, and the limit is 40,000"):
        stock_in(book)


def test_a_large_sheet_with_the_same_header_is_not_passed_over(book):
    with Book(book) as written:
        written.add("North", STOCK, LINES)
        written.add("South", STOCK, LINES * 300)
    with pytest.raises(InputError, match="2 sheets that could be meant"):
        Workbook(book, None, has_stock)
    with pytest.raises(InputError, match="unpacks to"):
        Workbook(book, "*", has_stock)
    assert list(Workbook(book, "North", has_stock).sheets) == ["North"]


def test_a_sheet_that_needs_zip64_is_written_and_read(tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 10_000)
    with Book(path := tmp_path / "long.xlsx") as written:
        written.add("Stock", STOCK, lines := [(f"tin {n}", n, 2) for n in range(200)])
    assert stock_in(path) == lines
