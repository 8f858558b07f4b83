"""Every way of writing a table prints the clean file's rows, or an error that names the cause."""

import csv
import io
import tomllib
import zipfile
from datetime import date, timedelta

import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from dtrs_pipeline.readers.files import text as text_files
from tests.support.command import QUICK, dtrs, panel_of
from tests.support.dialects import HEADER, ROWS, Dialect, excel_serial, write_workbook

TITLES = (["Sales report, 2022"], ["Date:", "2023-02-03"], [])
GERMAN = "Jan Feb März Apr Mai Juni Juli Aug Sept. Okt Nov Dez".split()  # noqa: SIM905
DIALECTS = {
    "tsv": Dialect(".tsv", separator="\t"),
    "tabs in .csv": Dialect(separator="\t"),
    "gzip": Dialect(".csv.gz"),
    "parquet": Dialect(".parquet"),
    "xlsx": Dialect(".xlsx"),
    "xls": Dialect(".xls"),
    "xlsx as a report": Dialect(".xlsx", above=TITLES, between=[], below=(["Total", "", "", 9],)),
    "xlsx of text": Dialect(".xlsx", typed=False, dates="%d.%m.%Y", numbers={"decimal": ","}),
    "xlsx, wide": Dialect(".xlsx", wide=True),
    "xls, wide": Dialect(".xls", wide=True, above=TITLES),
    **{name: Dialect(encoding=name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: Dialect(encoding=name, end="\r\n") for name in ("utf-16-le", "utf-16-be")},
    "unicode text": Dialect(".txt", "utf-16", "\t", "\r\n"),
    **{f"by {each}": Dialect(separator=each) for each in ";|"},
    "sep= line": Dialect(separator="|", above=(["sep="],)),
    **{f"ends {end!r}": Dialect(end=end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    "all quoted": Dialect(quoting=csv.QUOTE_ALL),
    "titles": Dialect(above=TITLES),
    "empty line": Dialect(between=[], below=([], [])),
    "empty cells": Dialect(between=[""] * 5, below=([" "],)),
    "header again": Dialect(between=HEADER),
    "total": Dialect(below=(["Grand Total", "", "", "1,234", ""],)),
    "subtotal": Dialect(between=["north Total", "", "", "9", ""]),
    "bare total": Dialect(below=(["", "", "", sum(row[3] for row in ROWS), ""],)),
    "fenced": Dialect(above=(["```csv"],), below=(["```"],)),
    "row count": Dialect(below=(["(156 rows)"],)),
    "remark": Dialect(below=([], ["Exported by the till"])),
    "padded": Dialect(padding="  {}\u00a0 "),
    "shouted": Dialect(header=(" STORE ", "Product", "DATE", "U N I T S", "Category")),
    "synonyms": Dialect(header=("Store No.", "SKU", "Month", "Qty", "Department")),
    "more synonyms": Dialect(header=("Outlet", "UPC", "Week Ending", "Quantity", "category")),
    **{
        form: Dialect(dates=form)
        for form in (
            *(
                "%d/%m/%Y",
                "%m/%d/%Y",
                "%d.%m.%y",
                "%m/%d/%y",
                "%Y/%m/%d",
                "%Y%m%d",
                "%Y-%m",
                "%Y%m",
            ),
            *(
                "%m/%Y",
                "%B %Y",
                "%b-%y",
                "%d-%b-%y",
                "%B %d, %Y",
                "%A, %d %B %Y",
                "%YM%m",
                "%d%b%Y",
            ),
            *("%Y-%m-%d 00:00:00", "%Y-%m-%dT23:30:00.5-08:00", "%m/%d/%Y 12:00 AM"),
        )
    },
    "month ends": Dialect(
        dates=lambda d: f"{(d + timedelta(31)).replace(day=1) - timedelta(1):%d/%m/%Y}"
    ),
    "German months": Dialect(dates=lambda day: f"{GERMAN[day.month - 1]} {day.year}"),
    "Excel serials": Dialect(dates=excel_serial),
    **{f"wide {form}": Dialect(wide=True, dates=form) for form in ("%Y-%m", "%b-%y", "%d/%m/%Y")},
    "wide with a total": Dialect(wide=True, below=(["Total", "Total", "", *["1"] * 13],)),
    "German pivot": Dialect(wide=True, below=(["Gesamtergebnis", "", "", *["1"] * 13],)),
    "wide subtotal": Dialect(wide=True, between=["north Total", "", "", *["1"] * 13]),
    "wide, header again": Dialect(
        wide=True, dates="%Y%m", between=Dialect(wide=True, dates="%Y%m").table(ROWS)[0]
    ),
    "product subtotal": Dialect(between=["north", "007 Total", "", "9", ""]),
    "filters as a title": Dialect(above=(["Product", "All", "01/01/2022", "To", "31/01/2023"],)),
    "decimal comma": Dialect(separator=";", numbers={"decimal": ","}),
    "quoted decimal comma": Dialect(numbers={"decimal": ",", "group": "."}),
    **{f"groups by {g!r}": Dialect(numbers={"group": g}) for g in (",", " ", "\u202f", "'")},
    **{f"negative {n}": Dialect(numbers={"negative": n}) for n in ("({})", "{}-", "\u2212{}")},
}


def expected(rows=ROWS):
    table = pl.DataFrame(rows, HEADER, orient="row").sort("date", "store", "product")
    return table.cast(pl.String)


def write(tmp_path, text, name="s.csv", **reading):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    settings = "".join(f'{key} = "{value}"\n' for key, value in reading.items())
    (tmp_path / "c.toml").write_text(f"[reading]\n{settings}")
    return tmp_path / name, "--config", tmp_path / "c.toml"


def lines(*cells, separator=","):
    rows = [("product", "date", "units"), *((f"p{n}", *row) for n, row in enumerate(cells))]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("name", DIALECTS)
def test_a_dialect_reads_as_the_clean_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", 1000)
    assert panel_of(DIALECTS[name].write(tmp_path / "sales")).equals(expected())


@pytest.mark.slow
def test_a_folder_may_mix_formats_and_one_file_may_explain_another(tmp_path):
    forms = [Dialect(".xlsx"), Dialect(".tsv.gz", separator="\t"), Dialect(".parquet")]
    forms += [Dialect(".txt", separator=";", dates="%d/%m/%Y")] * 10
    for month, dialect in zip(sorted({row[2] for row in ROWS}), forms, strict=True):
        dialect.write(tmp_path / f"{month:%b%y}", [row for row in ROWS if row[2] == month])
    (tmp_path / "readme.txt").write_text("These are the sales.")
    assert panel_of(tmp_path).equals(expected())


@pytest.mark.parametrize("month", ["{0.month}", "{0:%m}", "{0:%B}", "{0:%Y-%m}"])
def test_year_and_month_in_columns_of_their_own(tmp_path, month):
    rows = [(s, p, day.year, month.format(day), units, c) for s, p, day, units, c in ROWS]
    names = ["store", "product", "Year", "Month", "units", "category"]
    text = pl.DataFrame(rows, names, orient="row").write_csv()
    assert panel_of(*write(tmp_path, text)).equals(expected())


def test_wide_months_beside_a_year_and_empty_cells_that_are_not_zero(tmp_path):
    rows = panel_of(*write(tmp_path, "SKU,Year,Jan,Feb,Mar,Total\na,2023,0,,2,2\n"))
    assert rows.rows() == [("all", "a", "2023-01-01", "0.0"), ("all", "a", "2023-03-01", "2.0")]


def test_irregular_quotes_and_line_breaks_in_cells_keep_the_line_numbers(tmp_path):
    text = 'product,date,units,note\n5" disk,2023-01,1,"two\nlines"\n="007" , "2023-01" ,2,\n'
    assert panel_of(*write(tmp_path, text))["product"].to_list() == ["007", '5" disk']
    printed = dtrs("inspect", *write(tmp_path, text + "c,2023-01,x,\n"), status=2).stderr
    assert "line=5, units=x" in printed


@pytest.mark.parametrize(
    ("figures", "separator", "reading", "values"),
    [
        (["1.234", "0.5"], ";", {}, [1.234, 0.5]),
        (["1.234", "1.234.567"], ";", {}, [1234, 1234567]),
        (["1,234", "5000"], ",", {}, [1.234, 5000]),
        (["1.200", "950"], ";", {}, [1200, 950]),
        (["1,234", "12"], ",", {}, [1234, 12]),
        (["1.234", "2.500"], ",", {}, [1.234, 2.5]),
        (["1,234", "2,345"], ";", {"decimal": ","}, [1.234, 2.345]),
        (["12,34,567", "1e3"], ",", {}, [1234567, 1000]),
        (["\uff11\uff12", "-"], ",", {}, [12, 0]),
    ],
)
def test_the_whole_column_decides_the_decimal_mark(
    tmp_path, monkeypatch, figures, separator, reading, values
):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", 20)
    text = lines(*(("2023-01", each) for each in figures), separator=separator)
    assert panel_of(*write(tmp_path, text, **reading))["units"].cast(float).to_list() == values


@pytest.mark.slow
def test_the_last_line_may_decide_the_order_of_day_and_month(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", 100)
    early = [("03/04/2023", "1")] * 50
    for last, months in (("31/05/2023", ["04", "05"]), ("05/31/2023", ["03", "05"])):
        rows = panel_of(*write(tmp_path, lines(*early, (last, "1"))))
        assert rows["date"].str.slice(5, 2).unique().sort().to_list() == months
    rows = panel_of(*write(tmp_path, lines(*early), date_order="month-first"))
    assert set(rows["date"]) == {"2023-03-01"}


@pytest.mark.parametrize(
    ("text", "messages"),
    [
        (
            lines(("03/04/2023", "1"), ("05/06/2023", "1")),
            ["ambiguous", "date_order", "2023-04-03"],
        ),
        (lines(("13/04/2023", "1"), ("05/16/2023", "1")), ["mix day-first", "05/16/2023"]),
        (lines(("2023-01", "1.234"), separator=";"), ["ambiguous", "1.234", "decimal"]),
        (lines(("2023-01", "1.5"), ("2023-01", "2.5"), ("2023-01", "1,5")), ["line=4, units=1,5"]),
        (lines(("2023-01", "1"), ("2023-01", "")), ["line=3", "An empty cell is not zero"]),
        (lines(("2023-01", "1"), ("2203-01", "1")), ["line=3", "outside 1900 to 2099"]),
        (lines(("1923-01", "1"), ("2023-01", "1")), ["1923-01", "limit is 60 years"]),
        (
            "SKU,UPC,date,units\n1,2,2023-01,3\n1,3,2023-01,3\n4,2,2023-01,3\n",
            ['1. "SKU" 1, 4 2. "UPC" 2, 3', "--product SKU"],
        ),
        ("product,date,units,units\n1,2023-01,3,4\n", ["which column is the units", "Rename"]),
        ("product,week,units\n1,17,3\n", ["lacks the column(s) date"]),
        ("product,date,units\n1.23E+12,2023-01,3\n", ["product=1.23E+12", "spreadsheet", "line=2"]),
        ("product,date,units\na,2023-01,1\nb,2023-01,1,5\n", ["line=3", "more cells"]),
        ('product,date,units\n"a,2023-01,1\n"b",2023-01,1\n', ["line=2", "quote"]),
        ("product,date,units\na,2023-01,1\nColgate Total,,5\n", ["line=3", "no readable date"]),
        ("product,date,units\na,2023-01,1\n,,5\n", ["line=3", "no product"]),
        ("product,Jan 2023,Fbe 2023,Mar 2023\na,1,2,3\n", ["'Fbe 2023' stands among the months"]),
        (
            "product,date,units\nПлюшки,2023-01,1\n".encode("cp1251"),
            ["line 2", '"cp1251" Плюшки', "--set reading.encoding="],
        ),
        (
            "product,date,units\né,2023-01,1\n".encode() + b"\xe9,2023-01,1\n",
            ["line 3", "not utf-8"],
        ),
        ("product,Jan 2023,Feb 2023,Total Q1,Apr 2023*\na,1,2,3,4\n", ["'Apr 2023*' stands among"]),
        ("product,Jan 2023,Jan 2023\na,1,2\n", ["several columns for Jan 2023"]),
        ("product,what,2023-01-01\na,units,1\na,dollars,9\n", ["line=3", "repeat the ids"]),
        ("product,year,Nov,Dec,Jan\na,2023,1,2,3\n", ["cannot all lie in the row's year"]),
        ("product,202201\na,1\nproduct,202301\nb,2\n", ["line=3", "second table"]),
        ("product,Jan 2023,Feb 2023\na,,\n", ["no rows"]),
        (lines(*((f"Jan {n:02}", "1") for n in range(1, 32))), ["have no year"]),
        (lines(("2023-12-01", "1"), ("13/01/2023", "1")), ["swapped their days and months"]),
        ('product,date,units\n"a,2023-01,1\nTV 32",2023-01,3\n', ["line=2", "quote that is not"]),
        ('product,date,units\n"a\nb",2023-01,3\n', ["line=2", "line break"]),
        ("product,date,Units\na,2023-01,EA\n", ["'Units' is the wrong column"]),
        (b"\x1f\x8b\x08\x00", ["damaged gzip"]),
        (b"PK\x03\x04 not a workbook", ["Cannot read the workbook"]),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_by_name(tmp_path, text, messages):
    printed = " ".join(dtrs("inspect", *write(tmp_path, text), "--rows", status=2).stderr.split())
    for message in ["s.csv" if "limit is" not in messages[-1] else "", *messages]:
        assert message in printed


def test_a_named_encoding_is_used(tmp_path):
    text = "product,date,units\nПлюшки,2023-01,1\n".encode("cp1251")
    assert panel_of(*write(tmp_path, text, encoding="cp1251"))["product"].to_list() == ["Плюшки"]


@pytest.mark.slow
def test_workbooks_with_several_sheets_or_ids_that_lost_digits(tmp_path):
    path, halves = tmp_path / "s.xlsx", (ROWS[:60], ROWS[60:])
    sheets = {name: Dialect(".xlsx").table(rows) for name, rows in zip("AB", halves, strict=True)}
    write_workbook(path, {"Notes": [["Read me"]], **sheets})
    assert "reading.sheet" in dtrs("inspect", path, status=2).stderr
    for sheet, rows in (("B", halves[1]), ("*", ROWS)):
        _, *config = write(tmp_path, "", sheet=sheet)
        assert panel_of(path, *config).equals(expected(rows))

    write_workbook(path, {"A": [HEADER[1:4], ["123456789012345678", date(2023, 1, 1), 1]]})
    assert panel_of(path)["product"].to_list() == ["123456789012345678"]
    write_workbook(path, {"A": [HEADER[1:4], [123456789012345678, date(2023, 1, 1), 1]]})
    assert "losing its last digits" in dtrs("inspect", path, status=2).stderr


@pytest.mark.slow
def test_a_workbooks_numbers_keep_their_value_beside_text_and_failed_cells_are_not_empty(tmp_path):
    path, day = tmp_path / "s.xlsx", date(2023, 1, 1)
    write_workbook(path, {"A": [HEADER[1:4], ["a", day, 1.125], ["b", day, "1,5"]], "B": [["x"]]})
    assert panel_of(path)["units"].to_list() == ["1.125", "1.5"]
    _, *config = write(tmp_path, "", sheet="C")
    assert "has no sheet 'C', only A, B" in dtrs("inspect", path, *config, status=2).stderr
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 1, ["product", "Jan 2023", "Feb 2023"])
        sheet.write_row(2, 1, ["a", 1])
        sheet.write_formula(2, 3, "=1/0", None, "#DIV/0!")
    assert "line=3, units=#ERROR!" in dtrs("inspect", path, status=2).stderr


@pytest.mark.slow
def test_no_file_of_a_folder_is_lost_or_read_by_its_revenue(tmp_path):
    (tmp_path / "a.csv").write_text("product,date,Qty,Sales\na,2023-01,1,9.99\n")
    (tmp_path / "b.txt").write_text("product,date,Sales\na,2023-02,9\n")
    (tmp_path / "c.toml").write_text('[columns]\nunits = "Qty"')
    printed = dtrs("inspect", tmp_path, "--config", tmp_path / "c.toml", status=2).stderr
    assert "b.txt lacks the column(s) Qty" in printed


def daily(products, step, repeat):
    days = pl.date_range(date(2023, 1, 1), date(2023, 1, 31), eager=True)
    rows = [(f"p{p}", day, 1) for p in range(products) for day in days[p % step :: step]]
    return pl.DataFrame(rows + rows[:repeat], HEADER[1:4], orient="row").write_csv()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "summed"),
    [
        (daily(5, 5, repeat=1), True),
        (daily(2, 1, repeat=40), True),
        (daily(2, 1, repeat=1), False),
        (daily(1, 7, repeat=1), False),
        (lines(("2023-01", "1")) + "p0,2023-01,1\n", False),
    ],
)
def test_transactions_are_summed_and_repeated_periods_are_reported(tmp_path, text, summed):
    path, *config = write(tmp_path, text)
    printed = dtrs("inspect", path, "--rows", status=0 if summed else 2).stderr
    assert ("summed as transactions" in printed, "one row per" in printed) == (summed, not summed)
    config[1].write_text('[sales]\nrepeats = "sum"')
    assert panel_of(path, *config)["units"].cast(float).sum() == len(text.split()) - 1
    config[1].write_text('[sales]\nrepeats = "refuse"')
    assert "one row per" in dtrs("inspect", path, *config, status=2).stderr


@pytest.mark.pipeline
def test_a_run_on_an_export_with_its_plan_and_labels_in_other_dialects(tmp_path):
    products = ["=1+1", "@home", "../../up", "007"]
    months = [date(2022, month, 1) for month in range(1, 10)]
    sales = [
        f"{p};{day:%d.%m.%Y};{n + day.month},5" for n, p in enumerate(products) for day in months
    ]
    (tmp_path / "sales.csv").write_text("\n".join(["Artikel;Month;Qty", *sales]), "utf-16")
    write_workbook(
        tmp_path / "labels.xls", {"A": [["Artikel", "Dept"], *([p, "/x"] for p in products)]}
    )
    (tmp_path / "plan.tsv").write_text(
        "product\tdate\n" + "".join(f"{p}\t01.10.2022\n" for p in products)
    )
    settings = '[columns]\nproduct = "Artikel"\n[lookups]\nproduct = "labels.xls"\n'
    (tmp_path / "c.toml").write_text(QUICK + settings)
    work, options = (
        tmp_path / "deep/work",
        ("--config", tmp_path / "c.toml", "--formats", "csv,xlsx"),
    )
    run = ("run", tmp_path / "sales.csv", "--workspace", work, "--plan", tmp_path / "plan.tsv")
    assert 'date = "Month", units = "Qty"' in " ".join(dtrs(*run, *options).stderr.split())

    mapping = {"product": "Artikel", "date": "Month", "units": "Qty"}
    assert tomllib.loads((work / "dtrs.toml").read_text())["columns"] == mapping
    assert set(pl.read_parquet(work / "labels/product.parquet")["category"]) == {"/x"}
    assert not [path for path in tmp_path.rglob("*") if path.stem in ("up", "x")]
    for name in ("forecasts", "intervals"):
        table = pl.read_parquet(work / f"outputs/{name}.parquet")
        assert set(table["store", "date"].rows()) == {("all", date(2022, 10, 1))}
        book = pl.read_excel(work / f"outputs/{name}.xlsx", schema_overrides=table.schema)
        assert_frame_equal(book, table)
        with zipfile.ZipFile(work / f"outputs/{name}.xlsx") as parts:
            assert b"<f>" not in parts.read("xl/worksheets/sheet1.xml")
        text = pl.read_csv(work / f"outputs/{name}.csv", schema=table.schema)
        assert set(text["product"]) == {"'=1+1", "'@home", "../../up", "007"}
        assert text.drop("product").equals(table.drop("product"))

    # The guarded CSV reads back as a plan, and the mapping suits the next run.
    (work / "outputs/forecasts.csv").rename(tmp_path / "plan.tsv")
    assert "= tuned_model" in dtrs(*run, "--verbose").stderr
    assert pl.read_parquet(work / "outputs/forecasts.parquet")["product"].to_list() == products
