"""Columns get their roles from names and values together, or the reader stops and asks."""

import polars as pl
import pytest

from dtrs_pipeline.readers.cells.names import is_named
from dtrs_pipeline.readers.files import formats
from dtrs_pipeline.readers.sources import sales_table
from tests.support.command import command_offered, dtrs, inspected_rows, panel_of
from tests.support.exports import (
    DAYS,
    MONEY,
    PLAIN,
    ROWS,
    monthly,
    said,
    sales,
    table,
    truth,
    write,
)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("BRANCHNO,STOCKCODE,POSTINGDATE,QTYINVOICED,UNITPRICE,SALES", MONEY),
        ("Outlet,Variant SKU,Day,Net items sold,Avg price,Net sales", MONEY),
        ("Filiale,Artikelnummer,Belegdatum,Verkaufsmenge,Einzelpreis,Umsatz", MONEY),
        ("Magasin,Réf. article,Date de vente,Qté vendue,Prix unitaire,Montant HT", MONEY),
        ("Tienda,Código de producto,Fecha,Unidades vendidas,Precio,Importe", MONEY),
        ("Negozio,Codice articolo,Data documento,Quantità,Prezzo,Importo", MONEY),
        ("Loja,Cód. produto,Data da venda,Qtde,Preço,Valor total", MONEY),
        ("Winkel,Artikelcode,Factuurdatum,Aantal,Prijs,Omzet", MONEY),
        ("Sklep,Kod towaru,Data sprzedaży,Ilość,Cena,Wartość", MONEY),
        ("Butik,Varunummer,Datum,Antal,Pris,Belopp", MONEY),
        ("Sales[Shop],Sales[Item],Sales[Date],Sales[Qty]", PLAIN),
        ("store,unique_id,ds,y", PLAIN),
        ("store,item_id,timestamp,target", PLAIN),
        ("Country,SKU,Date,Qty", PLAIN),
        ("Territory,SKU,Sales Month,Sales", PLAIN),
        ("Shop,SKU,Date,Qty,Qty on hand,Qty returned,Qty LY", PLAIN + ",900,1,7"),
        ("Shop,SKU,Order date,Qty,Ship date,Date exported", PLAIN + ",2030-01-01,2030-01-02"),
        ("Plnt,SKU,Date,Sold,Closing qty", PLAIN + ",9{n}"),
        ("POS location,SKU,Date,Qty out,Qty in", PLAIN + ",0"),
        # Only the values tell these.
        ("Shop,SKU,Month,Qty,Date", PLAIN + ",2030-05-06"),
        ("Shop,Model,Date,Qty,Product", PLAIN + ",Tools"),
        ("Shop,SKU,Date,S,M,L,Total", "{r.shop},{r.code},{r.day},0,0,{r.units},{r.units}"),
        ("Shop;SKU;Date;Qty;Value", "{r.shop};{r.code};{r.day};{r.units},000;1,5"),
        ("Shop,SKU,Date,Amount,Rate,Total", MONEY),
        ("Shop,SKU,zq1,zq2,zq3,zq4", MONEY),
        ("Shop,SKU,Date,zq2,Sales", PLAIN + ",{r.amount}"),
        ("Shop,zq,Date,Qty,Description", PLAIN + ",{r.name}"),
        ("Shop,zq,Date,Qty", PLAIN),
        ("Shop,zq1,Date,Qty,zq2", PLAIN + ",t{n}x"),
        ("Shop,Article no,Date,Qty,Product", PLAIN + ",{r.name} {r.day.year}"),
        ("Shop,Material,Date,Quantity,Units", PLAIN + ",EA"),
        ("Shop,SKU,Date,Qty", PLAIN + " pcs"),
    ],
)
def test_the_right_columns_are_found(tmp_path, header, line):
    assert monthly(*write(tmp_path, table(header, line))) == truth(ROWS)


def test_an_orders_positions_and_line_ids_are_not_its_products(tmp_path):
    lines = ["Sales doc,Item,Order item id,Material,Short description,Created on,Order qty"]
    rows = sales(DAYS, ["all"])
    for n, r in enumerate(rows):
        lines.append(f"{9000 + n // 2},{10 + 10 * (n % 2)},{n},{r.code},{r.name},{r.day},{r.units}")
    assert monthly(*write(tmp_path, lines)) == truth(rows)


@pytest.mark.slow
def test_a_category_stands_for_the_product_and_a_varying_label_is_left(tmp_path):
    arguments = write(tmp_path, table("Shop,Family,Date,Qty,Region", PLAIN + ",r{n}"))
    assert monthly(*arguments) == truth(ROWS)
    assert "'Region' is not read as the market" in said(*arguments)


def test_unused_flags_are_offered_as_drivers(tmp_path):
    lines = ["store,product,date,units,display,in flyer,shelf"]
    lines += [f"s,p,2024-{n:02}-01,{10 + n},{n % 2}.0,{n > 9},0" for n in range(1, 13)]
    path = tmp_path / "sales.csv"
    path.write_text("\n".join(lines))
    assert "give --drivers 'display,in flyer'." in said(path)
    assert "--drivers" not in said(path, "--drivers", "display")


@pytest.mark.slow
def test_what_was_chosen_and_what_was_left_are_said(tmp_path):
    header = "Shop,SKU,Date,Qty ordered,Qty shipped,Status,Comment"
    text = said(*write(tmp_path, table(header, PLAIN + ",1,Partially refunded,x")))
    assert "'Qty ordered' is read as the units, and not 'Qty shipped'" in text
    assert "not used: 'Qty shipped', 'Status', 'Comment'" in text
    assert "'Partially refunded' under 'Status'" in text
    assert f"{sum(row.units for row in ROWS)} units, 2 store(s), 3 product(s)" in text


@pytest.mark.parametrize(
    ("header", "line", "doubt"),
    [
        ("Shop,SKU,Date,zq", PLAIN, "lacks the column(s) units"),
        ("Shop,SKU,Date,Online units,Store units", PLAIN + ",1", "several columns suit it alike"),
        ("Shop,SKU,Date,Qty,Quantity", PLAIN + ",1", "several columns suit it alike"),
    ],
)
def test_a_doubt_stops_with_a_command_that_settles_it(tmp_path, header, line, doubt):
    lines = table(header, line)
    error = dtrs("inspect", *write(tmp_path, lines), status=2).stderr
    assert doubt in error
    assert ", ".join(map(repr, header.split(","))) in error
    assert monthly(*command_offered("inspect", *write(tmp_path, lines))[1:]) == truth(ROWS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "line", "reason"),
    [
        ("Shop,SKU,Date,Sales", "{r.shop},{r.code},{r.day},{r.amount}", "not whole"),
        ("Shop,SKU,Date,Sales,Price", "{r.shop},{r.code},{r.day},{r.units}00,25", "multiples of"),
    ],
)
def test_money_is_never_taken_for_units_unasked(tmp_path, header, line, reason):
    assert reason in said(*write(tmp_path, table(header, line)), status=2)
    asked = write(tmp_path, table(header, line), '[columns]\nunits = "Sales"')
    printed = said(*asked)
    assert "Warning: 'Sales' is read as the units, but looks like money" in printed
    assert "Note: Warning" not in printed


@pytest.mark.slow
def test_a_given_description_is_kept_with_a_warning(tmp_path):
    lines = table("Shop,Stock code,Date,Qty,Description", PLAIN + ",{r.name} {r.day.year}")
    arguments = write(tmp_path, lines, '[columns]\nproduct = "Description"')
    assert panel_of(*arguments)["product"].n_unique() == 6
    assert "but 'Stock code' suits that better" in said(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "line", "words"),
    [
        ("Shop,SKU,Date,Units (000s)", PLAIN, "not scaled up"),
        ("Shop,SKU,Date,Qty,Amount", PLAIN + ",-{n}", "make their units negative"),
    ],
)
def test_units_that_may_mean_something_else_get_a_warning(tmp_path, header, line, words):
    assert words in said(*write(tmp_path, table(header, line)))


def test_a_refund_with_negative_money_is_a_return_and_a_voucher_is_not(tmp_path):
    rows = sales(DAYS)
    lines = table("Shop,SKU,Date,Qty,Kind,Amount", PLAIN + ",Sale,{r.amount}", rows)
    lines += ["Leeds,GR-10,2021-02-03,2,Refund,(29.90)", "Leeds,V,2021-02-03,1,Sale,-5.00"]
    day = rows[0]._replace(day=DAYS[33])
    rows += [day._replace(units=-2), day._replace(code="V", units=1)]
    assert monthly(*write(tmp_path, lines, '[sales]\nrepeats = "sum"')) == truth(rows)


@pytest.mark.parametrize(
    ("header", "status", "units"),
    [
        ("Kind", "Return", -2),
        ("Belegart", "Gutschrift", -2),
        ("Order status", " CANCELLED", 0),
        ("Financial Status", "refunded", 0),
        ("Financial Status", "partially_refunded", 2),
        ("Payment", "Credit", 2),
        ("Customer status", "Cancelled", 2),
    ],
)
def test_a_lines_status_says_whether_its_units_were_sold(tmp_path, header, status, units):
    rows = sales(DAYS)
    lines = table(f"Shop,SKU,Date,Qty,{header}", PLAIN + ",ok", rows)
    lines.append(f"Leeds,V,{DAYS[33]},2,{status}")
    rows.append(rows[0]._replace(day=DAYS[33], code="V", units=units))
    assert monthly(*write(tmp_path, lines)) == truth(rows)


@pytest.mark.slow
def test_the_tests_short_way_to_the_panel_gives_the_rows_of_inspect(tmp_path):
    lines = table("Shop,SKU,Date,Qty,Amount", PLAIN + ",{r.amount}", sales(DAYS))
    assert panel_of(*write(tmp_path, lines)).equals(inspected_rows(*write(tmp_path, lines)))


LONG = sales(DAYS, [f"Shop {n}" for n in range(10)])


def long_export(folder, suffix, usual, *last):
    """Write more lines than the sample holds, and then each of `last` as a product of its own."""
    lines = table("Shop,SKU,Date,Qty,Status,Amount", f"{PLAIN},{usual}", LONG)
    lines += [f"Shop 0,L-{n},{DAYS[-1]},2,{cells}" for n, cells in enumerate(last)]
    path = write(folder, lines)[0]
    if suffix != "csv":
        write_as = "write_excel" if suffix == "xlsx" else "write_parquet"
        rows = pl.read_csv(path, infer_schema_length=None)
        getattr(rows, write_as)(path := path.with_suffix(f".{suffix}"))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("usual", ["Sale,{r.amount}", ","])
def test_a_first_refund_and_a_first_void_may_come_after_the_sample(tmp_path, suffix, usual):
    path = long_export(tmp_path, suffix, usual, "Refund,-29.9", "Void,29.9", "Sale,-5")
    late = (
        LONG[0]._replace(day=DAYS[-1], code=f"L-{n}", units=u) for n, u in enumerate((-2, 0, 2))
    )
    assert monthly(path) == truth([*LONG, *late])
    text = said(path)
    assert "'Refund' under 'Status' and a negative 'Amount' are returns" in text
    assert "Lines with 'Void' under 'Status' count as no sale" in text
    assert "not used" not in text


@pytest.mark.slow
def test_returns_in_several_blocks_get_one_note(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "PARQUET_ROWS", 1000)
    monkeypatch.setattr(sales_table, "BLOCK_ROWS", 1000)
    last = ["Refund,-1", *["Sale,1"] * 1500, "Credit,-1"]
    text = said(long_export(tmp_path, "parquet", "Sale,{r.amount}", *last))
    assert f"{sum(row.units for row in LONG) + 2 * 1500 - 4:,} units" in text
    assert "Lines with 'Credit' or 'Refund' under 'Status'" in text
    assert (text.count("are returns"), text.count("not used")) == (1, 0)


@pytest.mark.slow
def test_negative_money_after_the_sample_gets_its_note(tmp_path):
    text = said(long_export(tmp_path, "csv", "Sale,{r.amount}", "Sale,-5"))
    assert "units above 0 and 'Amount' below. They count as sold" in text
    assert "not used: 'Status'." in text


@pytest.mark.slow
def test_a_status_that_cannot_be_read_costs_no_line(tmp_path):
    path = long_export(tmp_path, "csv", "Sale,{r.amount}", '"Sale,5')
    expected = truth([*LONG, LONG[0]._replace(day=DAYS[-1], code="L-0", units=2)])
    assert monthly(path) == expected
    rows = pl.read_csv(path, quote_char=None).with_columns(pl.concat_list("Status"))
    rows.write_parquet(tmp_path / "lists.parquet")
    assert monthly(tmp_path / "lists.parquet") == expected


def test_a_ledger_whose_sales_are_negative_is_refused(tmp_path):
    lines = table("Shop,SKU,Date,Qty", "{r.shop},{r.code},{r.day},-{r.units}")
    assert "change their sign" in said(*write(tmp_path, lines), status=2)


def test_each_line_may_be_one_unit(tmp_path):
    rows = [row._replace(units=1) for row in ROWS for _ in range(row.units)]
    lines = table("Shop,SKU,Date", "{r.shop},{r.code},{r.day}", rows)
    assert said(*write(tmp_path, lines), status=2).endswith("--units ''")
    assert monthly(*write(tmp_path, lines, '[columns]\nunits = ""')) == truth(ROWS)


@pytest.mark.slow
def test_lines_that_another_column_splits_are_summed_but_other_measures_are_not(tmp_path):
    def twice(column, one, other):
        first, second = (
            table(f"Shop,SKU,Date,Sales,{column}", f"{PLAIN},{v}") for v in (one, other)
        )
        return write(tmp_path, first + second[1:])

    assert monthly(*twice("Channel", "web", "till")) == truth(ROWS * 2)
    assert "not all units sold" in said(*twice("Fact", "Units", "Dollars"), status=2)
    assert "not all units sold" in said(*twice("Scenario", "Actual", "Budget"), status=2)
    assert "one row per store" in said(*twice("Source file", "a.csv", "b.csv"), status=2)


@pytest.mark.parametrize(
    ("role", "names"),
    [
        ("units", ["Unit price", "Units in stock", "Sales tax", "Qty per pack", "Sales amount"]),
        ("product", ["Item price", "Product category", "Customer name", "Production"]),
        ("store", ["Store type", "Customer location", "Storage", "Restore"]),
        ("date", ["Date of birth", "Last updated date", "Update"]),
    ],
)
def test_names_that_only_resemble_a_role(role, names):
    assert [name for name in names if is_named(role, name)] == []


@pytest.mark.parametrize(
    ("header", "options"), [("Floor area", []), ("Area", ["--attributes", "area"])]
)
def test_a_stores_size_is_not_its_market(tmp_path, header, options):
    lines = [f"s{n % 3},tea,2024-0{n // 3 + 1}-01,5,{n % 3 + 1}200" for n in range(12)]
    path = tmp_path / "sales.csv"
    path.write_text("\n".join([f"store,product,date,units,{header}", *lines]))
    result = dtrs("inspect", path, *options)
    assert result.exit_code == 0
    assert "market" not in result.output
