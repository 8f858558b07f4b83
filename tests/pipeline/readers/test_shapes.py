"""Tables that are not one row for each sale: orders, reports, pivots and printed queries."""

from itertools import groupby

import pytest
import xlsxwriter

from dtrs_pipeline.readers.files import text as text_files
from tests.support.command import panel_of
from tests.support.exports import DAYS, GOODS, MONTHS, monthly, said, sales, truth, write

ROWS, DAILY, ONE_SHOP = sales(), sales(DAYS), sales(shops=["all"])


def by(rows, *fields):
    def key(row):
        return tuple(getattr(row, field) for field in fields)

    return [(each, list(own)) for each, own in groupby(sorted(rows, key=key), key)]


def total(rows):
    return sum(row.units for row in rows)


def order_lines(repeat_number):
    yield "Order no,Placed,Shop,Order total,Qty,Item name,SKU"
    for number, ((day, shop), (first, *rest)) in enumerate(by(DAILY, "day", "shop"), 1000):
        yield f"A{number},{day} 09:30,{shop},99.50,{first.units},{first.name},{first.code}"
        for r in rest:
            yield f"{f'A{number}' * repeat_number},,,,{r.units},{r.name},{r.code}"
        yield f"A{number},{day} 09:30,{shop},,,,"


def orders_with_their_own_lines():
    yield "Receipt no,Date,Shop,Total qty,Qty,Details,SKU"
    for number, ((day, shop), rows) in enumerate(by(DAILY, "day", "shop"), 1000):
        start = f"R{number},{day},{shop},{total(rows)}"
        yield f"{start},{total(rows)},{len(rows)} items,"
        yield from (f"{start},{r.units},{r.name},{r.code}" for r in rows)
        yield f"{start},,Cash,"


def unmarked_totals():
    yield "Shop,SKU,Month,Qty"
    for (day,), month in by(ROWS, "day"):
        for shop, rows in [*((shop, own) for (shop,), own in by(month, "shop")), ("Chain", month)]:
            for group, codes in (("Digging", ["GR-10", "GS-22"]), ("Watering", ["GH-35"])):
                sums = {code: total([r for r in rows if r.code == code]) for code in codes}
                yield f"{shop},{group},{day},{sum(sums.values())}"
                yield from (f"{shop},{code},{day},{units}" for code, units in sums.items())


def rollup(null):
    yield "month,store,sku,qty"
    for (day,), month in by(ROWS, "day"):
        for (shop,), rows in by(month, "shop"):
            yield from (f"{day},{shop},{r.code},{r.units}" for r in rows)
            yield f"{day},{shop},{null},{total(rows)}"
        yield f"{day},{null},{null},{total(month)}"
    yield f"{null},{null},{null},{total(ROWS)}"


def grouped_by_product():
    yield from ("Greenfingers Ltd", "Sales by item", "", ",,Type,Date,No.,Customer,Shop,Qty,Amount")
    yield "Stock items,,,,,,,,"
    for (code,), rows in by(ROWS, "code"):
        yield f",{code},,,,,,,"
        yield from (
            f",,Invoice,{r.day},1{n},Ann,{r.shop},{r.units},{r.amount}" for n, r in enumerate(rows)
        )
        yield f",Total for {code},,,,,,{total(rows)},1.00"
    yield from (f"Total stock items,,,,,,,{total(ROWS)},3.00", "", "Accrual basis")


def grouped_by_store(label):
    yield "SKU,Month,Qty"
    for (shop,), rows in by(ROWS, "shop"):
        yield f"{label}{shop},,"
        yield from (f"{r.code},{r.day:%b %Y},{r.units}" for r in rows)
        yield from (f"Subtotal,,{total(rows)}", ",,")


def outline():
    yield "Shop,SKU,Month,Sum of Qty"
    for (shop,), own in by(sorted(ROWS, key=lambda row: row.code), "shop"):
        for (code,), rows in by(own, "code"):
            for r in rows:
                yield f"{shop * (r is own[0])},{code * (r is rows[0])},{r.day},{r.units}"
            yield f",{code} Total,,{total(rows)}"
        yield f"{shop} Total,,,{total(own)}"
    yield f"Grand Total,,,{total(ROWS)}"


def with_subtotals():
    yield "Shop,SKU,Month,Qty"
    for (day,), month in by(ROWS, "day"):
        yield f"All shops,Total,{day},{total(month)}"
        for (shop,), rows in by(month, "shop"):
            yield from (f"{shop},{r.code},{day},{r.units}" for r in rows)
            yield f"{shop},Total,{day},{total(rows)}"


def two_rows(top, bottom, cells):
    yield "Shop,SKU," + ",".join(map(top, MONTHS))
    yield ",," + ",".join(map(bottom, MONTHS))
    for ids, rows in by(ROWS, "shop", "code"):
        yield ",".join([*ids, *map(cells, rows)])


def column_per_product():
    yield "Date,Shop," + ",".join(code for code, *_ in GOODS) + ",Total"
    for (day, shop), rows in by(ROWS, "day", "shop"):
        yield f"{day},{shop}," + ",".join(str(r.units) for r in rows) + f",{total(rows)}"


def printed(header, rule, line, footer):
    return [*header, rule, *(line.format(r=r) for r in ROWS), *footer]


SHAPES = {
    "order lines": (order_lines(True), DAILY),
    "order lines without numbers": (order_lines(False), DAILY),
    "orders with lines of their own": (orders_with_their_own_lines(), DAILY),
    "totals with ordinary names": (unmarked_totals(), ROWS),
    **{f"rollup with {null!r}": (rollup(null), ROWS) for null in ("", "NULL", "All")},
    "actuals beside a budget": (
        two_rows("{:%b-%y},".format, lambda d: "Budget,Actual", lambda r: f"99,{r.units}"),
        ROWS,
    ),
    "actuals before a forecast": (
        two_rows(
            lambda d: {MONTHS[0]: "Actual", MONTHS[15]: "Forecast"}.get(d, ""),
            "{:%b-%y}".format,
            lambda r: str(r.units),
        ),
        [row for row in ROWS if row.day < MONTHS[15]],
    ),
    "grouped by product": (grouped_by_product(), ROWS),
    "grouped by labelled store": (grouped_by_store("Branch: "), ROWS),
    "grouped by store": (grouped_by_store(""), ROWS),
    "outline": (outline(), ROWS),
    "subtotals with keys": (with_subtotals(), ROWS),
    "years over months": (
        two_rows(lambda d: str(d.year) * (d.month == 1), "{:%b}".format, lambda r: str(r.units)),
        ROWS,
    ),
    "months over measures": (
        two_rows("{:%b %Y},".format, lambda d: "Value,Qty", lambda r: f"{r.amount},{r.units}"),
        ROWS,
    ),
    "a measure over months": (
        two_rows(lambda d: "Units" * (d == MONTHS[0]), "{:%Y-%m}".format, lambda r: str(r.units)),
        ROWS,
    ),
    "a column per product": (column_per_product(), ROWS),
    "psql": (
        printed(
            ["shop=> select shop, sku, day, qty from sales;", " shop | sku | day | qty"],
            "------+-----+-----+----",
            " {r.shop} | {r.code} | {r.day} | {r.units}",
            [f"({len(ROWS)} rows)"],
        ),
        ROWS,
    ),
    "mysql": (
        printed(
            ["+--+--+--+--+", "| shop | sku | day | qty |"],
            "+---+---+---+---+",
            "| {r.shop} | {r.code} | {r.day} | {r.units} |",
            ["+---+---+---+---+", f"{len(ROWS)} rows in set (0.01 sec)"],
        ),
        ROWS,
    ),
    "spaces": (
        printed(["shop  sku day   qty"], "", " {r.shop} {r.code} {r.day}  {r.units}", []),
        ROWS,
    ),
    "order lines under a bare id": (
        (
            line.replace("Order no", "ID")
            for line in order_lines(False)
            if not line.endswith(",,,,")
        ),
        DAILY,
    ),
    "sqlcmd": (
        printed(
            ["Shop name  SKU     SaleDate   Qty"],
            "---------- ------- ---------- -----",
            "{r.shop:<10} {r.code:<7} {r.day} {r.units:>5}",
            ["", f"({len(ROWS)} rows affected)"],
        ),
        ROWS,
    ),
}
SHAPES = {name: (list(lines), rows) for name, (lines, rows) in SHAPES.items()}


@pytest.mark.parametrize("chunk", [700, 2**23])
@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_reads_as_its_sales(tmp_path, monkeypatch, name, chunk):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", chunk)
    lines, rows = SHAPES[name]
    assert monthly(*write(tmp_path, lines)) == truth(rows)


def test_a_single_series(tmp_path):
    lines = ["Month,Units sold", *(f"{day},{total(rows)}" for (day,), rows in by(ROWS, "day"))]
    assert monthly(*write(tmp_path, lines)) == truth(ROWS, None, None)


def test_a_pivot_whose_products_have_no_header(tmp_path):
    lines = ["Row Labels," + ",".join(f"{day:%b-%y}" for day in MONTHS)]
    lines += [
        ",".join([code, *(str(r.units) for r in rows)]) for (code,), rows in by(ONE_SHOP, "code")
    ]
    assert monthly(*write(tmp_path, lines)) == truth(ONE_SHOP)


def test_units_beside_money_are_not_two_products(tmp_path):
    rows = [row for row in ONE_SHOP if row.code == "GR-10"]
    lines = ["Date,zq1,zq2", *(f"{r.day},{r.units},{r.amount}" for r in rows)]
    assert "lacks the column(s) units" in said(*write(tmp_path, lines), status=2)


def test_the_weather_is_no_product(tmp_path):
    rows = [row._replace(code="Rakes") for row in ONE_SHOP if row.code == "GR-10"]
    lines = ["Date,Rakes,Temperature,Visitors", *(f"{r.day},{r.units},9,120" for r in rows)]
    assert monthly(*write(tmp_path, lines)) == truth(rows)


@pytest.mark.slow
def test_a_wide_table_of_money_stops_unless_it_is_meant(tmp_path):
    lines = list(two_rows(lambda d: "", "{:%b-%y}".format, lambda r: r.amount))
    error = said(*write(tmp_path, lines), status=2)
    assert "multiples of one price" in error
    assert error.endswith("--units '*'")
    assert "may be money" in said(*write(tmp_path, lines, '[columns]\nunits = "*"'))


def test_a_line_for_each_part_of_the_price_is_not_a_sale_each(tmp_path):
    lines = [
        f"7{n:04},{r.day},{r.code},{part},{r.units}"
        for n, r in enumerate(DAILY)
        for part in ("Item", "Tax", "Fee")
    ]
    arguments = write(tmp_path, ["Order id,Date,SKU,Charge,Qty", *lines])
    assert "not all units sold" in said(*arguments, status=2)


def test_made_up_sales_that_add_up_by_accident_are_all_kept(tmp_path):
    rows = [r._replace(units=r.day.month * int(r.code[3])) for r in ONE_SHOP]
    lines = ["SKU,Month,Qty", *(f"{r.code},{r.day},{r.units}" for r in rows)]
    assert monthly(*write(tmp_path, lines)) == truth(rows)


@pytest.mark.slow
def test_a_product_that_is_called_total_stays_one(tmp_path):
    rows = [row._replace(code="Total care") if row.code == "GS-22" else row for row in ROWS]
    arguments = write(
        tmp_path, ["Shop,SKU,Month,Qty", *(f"{r.shop},{r.code},{r.day},{r.units}" for r in rows)]
    )
    assert monthly(*arguments) == truth(rows)
    assert "'Total care' is read as a product" in said(*arguments)


def test_gaps_in_a_column_of_codes_are_not_filled_from_above(tmp_path):
    lines = [
        "SKU,Month,Qty",
        *(f"{r.code * (n % 3 != 1)},{r.day},{r.units}" for n, r in enumerate(ONE_SHOP)),
    ]
    assert "18 line(s) have no product" in said(*write(tmp_path, lines), status=2)


def test_a_row_of_units_of_measure_below_the_header(tmp_path):
    lines = ["SKU,Month,Qty", ",,pieces", *(f"{r.code},{r.day},{r.units}" for r in ONE_SHOP)]
    assert monthly(*write(tmp_path, lines)) == truth(ONE_SHOP)


def test_a_dash_is_zero(tmp_path):
    lines = ["SKU,Jan 2021,Feb 2021,Mar 2021", 'a, - ,"1,200",\u2013']
    assert panel_of(*write(tmp_path, lines))["units"].cast(float).to_list() == [0, 1200, 0]


@pytest.mark.parametrize("margin", [0, 1, 3])
def test_a_sheets_margin_does_not_change_its_numbers(tmp_path, margin):
    with xlsxwriter.Workbook(tmp_path / "s.xlsx") as book:
        sheet = book.add_worksheet()
        rows = [["SKU", "Month", "Qty"], ["a", "2021-01", 3.125], ["a", "2021-02", "0,5"]]
        for line, row in enumerate(rows, margin):
            sheet.write_row(line, margin, row)
    assert panel_of(tmp_path / "s.xlsx")["units"].to_list() == ["3.125", "0.5"]


@pytest.mark.slow
@pytest.mark.parametrize("closed", [True, False])
def test_stray_quotes_lose_no_rows(tmp_path, closed):
    notes = {5: '"rush', 40: 'the 3/4"' if closed else ""}
    lines = [f"{r.shop},{r.code},{r.day},{r.units},{notes.get(n, '')}" for n, r in enumerate(ROWS)]
    arguments = write(tmp_path, ["Shop,SKU,Month,Qty,Note", *lines])
    assert monthly(*arguments) == truth(ROWS)
    assert "do not pair up" in said(*arguments)


def test_an_address_of_several_lines_is_one_cell(tmp_path):
    address = '"Flat 2\n4 High St, Leeds, West Yorkshire, LS1, UK"'
    lines = [f"{r.shop},{r.code},{r.day},{r.units},{address}" for r in ROWS]
    assert monthly(*write(tmp_path, ["Shop,SKU,Month,Qty,Address", *lines])) == truth(ROWS)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ["Gießkanne", "Râteau", "Azadón"]),
        ("cp1250", ["Łopata", "Wąż ogrodowy", "Grabie żółte"]),
        ("cp1250", ["Hrábě", "Rýč", "Nůžky na větve"]),
        ("cp850", ["Gießkanne", "Blumenkübel", "Rasenmäher"]),
        ("mac_roman", ["Râteau", "Bêche", "Sécateur"]),
        ("cp1251", ["Грабли садовые", "Лопата", "Шланг поливочный"]),
        ("cp1253", ["Τσουγκράνα", "Φτυάρι", "Λάστιχο κήπου"]),
    ],
)
def test_legacy_code_pages(tmp_path, page, names):
    lines = ["SKU;Month;Qty", *(f"{name};{day};1" for day in MONTHS for name in names)]
    assert set(panel_of(*write(tmp_path, lines, encoding=page))["product"]) == set(names)
