"""An unsure guess becomes a question, or one command that settles every question."""

import os
import subprocess
import sys
from datetime import date, timedelta

import pytest

from dtrs_model import InputError
from dtrs_pipeline.cli import questions
from dtrs_pipeline.readers.questions import Question, UnsureError
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.mapping import with_mapping
from tests.support.command import command_offered, dtrs
from tests.support.exports import DAYS, ROWS, monthly, said, sales, table, truth, write

TWO_COUNTS = table("Shop,SKU,Date,Web units,Till units", "{r.shop},{r.code},{r.day},1,{r.units}")


def question_about(folder, lines):
    settings = Settings().updated(input={"data": write(folder, lines)[0]})
    with pytest.raises(UnsureError) as raised:
        find_sources(settings)[0].dates()
    return raised.value.question


@pytest.mark.slow
def test_one_command_settles_the_product_the_units_and_the_order_of_the_dates(tmp_path):
    days = [date(2022, month, day) for month, day in ((3, 4), (4, 3), (5, 9), (9, 5), (6, 7))]
    rows = [row._replace(units=1) for row in sales(days, ["all"]) for _ in range(row.units)]
    lines = table("Date,Till,Paid by,Tool", "{r.day:%d/%m/%Y},{n},card,{r.name}", rows)
    lines += ["04/03/2022,999,cash,Rake"]
    path = write(tmp_path, lines)[0]
    offered = command_offered("inspect", path, "--rows", "--set", "sales.grain=monthly")
    assert offered[-4:] == ["--units", "", "--set", "reading.date_order=day-first"]
    arguments = [each for each in offered[1:] if each != "--rows"]
    assert monthly(*arguments) == truth([*rows, rows[0]], product="name")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It needs a pseudo-terminal")
def test_a_terminal_asks_and_goes_on_with_the_answer(tmp_path):
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"2\n")
    command = [sys.executable, "-m", "dtrs_pipeline", "inspect", write(tmp_path, TWO_COUNTS)[0]]
    printed = subprocess.run(
        command, stdin=terminal, stderr=terminal, stdout=subprocess.PIPE, text=True, timeout=120
    ).stdout
    shown = os.read(keyboard, 10_000).decode()
    os.close(keyboard)
    os.close(terminal)
    assert '2. "Till units"  2, 5, 14' in shown
    assert "--units 'Till units'" in shown
    assert f"{sum(row.units for row in ROWS)} units, 2 store(s)" in printed


@pytest.mark.parametrize(
    ("header", "line", "choices"),
    [
        ("Date,SKU,Receipt", "{r.day},{r.code},{n}", [""]),
        ("Date,SKU,zq", "{r.day},{r.code},{n}", [""]),
        ("Date,SKU,Paid,Amount", "{r.day},{r.code},card,{r.price}", [""]),
        ("Date,SKU,Shop,zq,Customers", "{r.day},{r.code},{r.shop},{r.units},{r.units}", ["zq"]),
        (
            "Date,SKU,Shop,Amount,Price",
            "{r.day},{r.code},{r.shop},{r.amount},{r.price}",
            ["Amount"],
        ),
        ("Date,SKU,Shop,Customer no", "{r.day},{r.code},{r.shop},{r.units}", []),
    ],
)
def test_no_column_is_offered_as_the_units_against_the_evidence(tmp_path, header, line, choices):
    question = question_about(tmp_path, table(header, line))
    assert (question.setting, question.shown) == ("columns.units", choices)


def test_neither_a_customer_nor_a_price_is_offered_as_the_product(tmp_path):
    rows = [row for row in sales(DAYS, ["all"]) if row.day.day % 3 == int(row.price) % 3]
    line = "{r.day},{r.name} {r.day.month},c{r.units},{r.units}000,{r.units}"
    question = question_about(tmp_path, table("Date,Type,Customer,Price,Qty", line, rows))
    assert (question.setting, question.shown) == ("columns.product", ["Type", ""])


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("Shop,SKU,Date,Sales,Profit", "{r.shop},{r.code},{r.day},{r.units}7,{r.units}"),
        ("Toko,Kode Barang,Tanggal,Penjualan", "{r.shop},{r.code},{r.day},{r.units}500"),
        ("店舗,商品コード,売上日,売上", "{r.shop},{r.code},{r.day},{r.units}7"),
    ],
)
def test_money_without_cents_is_offered_only_as_money(tmp_path, header, line):
    assert "has no units" in question_about(tmp_path, table(header, line)).text


def test_figures_that_multiply_to_each_other_are_not_products(tmp_path):
    rows = [row for row in sales(DAYS, ["all"]) if row.name == "Rake"]
    lines = [
        "Date,zqa,zqb,zqc",
        *(f"{r.day},{r.units},{n},{r.units * n}" for n, r in enumerate(rows)),
    ]
    assert "zqc" not in question_about(tmp_path, lines).choices


@pytest.mark.slow
def test_a_column_that_may_be_money_is_never_taken_in_silence(tmp_path):
    assert "If it is money" in said(*write(tmp_path, table("Shop,SKU,Date,Sales")))
    assert "money" not in said(*write(tmp_path, table("Shop,SKU,Date,Qty")))


def test_a_named_column_must_be_there_and_loses_its_saved_role(tmp_path):
    path = write(tmp_path, table("Shop,SKU,Date,Quantity"))[0]
    assert "no column 'Qty', but 'Quantity' suits" in said(path, "--units", "Qty", status=2)
    assert "no column 'Branch'" in said(path, "--store", "Branch", status=2)
    assert "Did you mean decimal?" in said(path, "--set", "reading.decmal=,", status=2)
    saved = with_mapping(Settings().updated(input={"data": path}))
    assert "store" not in saved.with_values({"columns.product": "Shop"}).columns


@pytest.mark.slow
def test_sales_that_are_too_short_for_months_are_offered_weeks(tmp_path):
    path = write(tmp_path, table("Shop,SKU,Date,Qty", rows=sales(DAYS[:45])))[0]
    offered = command_offered("inspect", path)
    assert offered[-2:] == ["--period", "week"]
    assert "weekly rows" in dtrs(*offered).stdout


def test_the_command_that_is_offered_holds_no_password(monkeypatch):
    def read(answers):
        if not answers:
            raise UnsureError("Unclear.", Question("columns.units", "Which?", {"sold": ""}))

    monkeypatch.setattr(sys, "argv", ["dtrs", "run", "postgresql://ann:hush@127.0.0.1/shop"])
    with pytest.raises(InputError, match=r"run postgresql://ann@127\.0\.0\.1/shop --units sold$"):
        questions.answered(read, {})


@pytest.mark.parametrize("form", ["%d/%m/%y", "%y/%m/%d"])
def test_a_closure_never_makes_an_order_that_spans_decades_the_likelier(tmp_path, form):
    days = [date(2021, 1, 1) + timedelta(n) for n in (*range(90), *range(200, 730))]
    rows = [row for row in sales(days, ["Leeds"]) if row.name == "Rake"]
    lines = table("Shop,SKU,Date,Qty", f"{{r.shop}},{{r.code}},{{r.day:{form}}},{{r.units}}", rows)
    assert monthly(*write(tmp_path, lines)) == truth(rows)


def test_an_impossible_date_is_named_and_does_not_change_the_order(tmp_path):
    lines = table("Shop,SKU,Date,Qty", "{r.shop},{r.code},{r.day:%d/%m/%y},{r.units}", sales(DAYS))
    assert "date=31/02/21" in said(*write(tmp_path, [*lines, "York,GR-10,31/02/21,1"]), status=2)


@pytest.mark.slow
def test_a_guessed_label_stops_nothing_but_a_documented_one_does(tmp_path):
    rows = sales(DAYS, [f"Shop {n}" for n in range(10)])
    late = rows[-1]._replace(shop="Shop 10")

    def export(header):
        lines = table(f"Shop,SKU,Date,Qty,{header}", "{r.shop},{r.code},{r.day},{r.units},A", rows)
        return write(tmp_path, [*lines, f"{late.shop},{late.code},{late.day},{late.units},B"])

    assert "1 row(s) break the rule" in said(*export("Family"))
    assert monthly(*export("Family")) == truth([*rows, late])
    assert "would stop here" in said(*export("category"), status=2)


@pytest.mark.slow
def test_a_label_may_be_missing_from_some_files_or_be_there_twice(tmp_path):
    line = "{r.shop},{r.code},{r.day},{r.units}"
    write(tmp_path, table("Shop,SKU,Date,Qty,Family", line + ",A", ROWS[:54]), name="in/1.csv")
    twice = table("Shop,SKU,Date,Qty,Family,Family", line + ",A,B", ROWS[54:78])
    write(tmp_path, twice, name="in/2.csv")
    write(tmp_path, table("Shop,SKU,Date,Qty", line, ROWS[78:]), name="in/3.csv")
    assert "1: A" in said(tmp_path / "in")
    assert monthly(tmp_path / "in") == truth(ROWS)


@pytest.mark.pipeline
def test_a_run_saves_the_columns_that_it_was_given(tmp_path):
    path, root = write(tmp_path, TWO_COUNTS)[0], tmp_path / "work"
    options = ("--workspace", root, "--horizon", 2)
    assert command_offered("run", path, *options)[-2:] == ["--units", "Web units"]
    assert not root.exists()
    dtrs(
        "run", path, *options, "--units", "Till units", "--store", "", "--set", "sales.repeats=sum"
    )
    printed = dtrs("run", path, *options).stdout
    assert f"{sum(row.units for row in ROWS)} units, 1 store(s)" in printed


def test_a_column_that_may_be_the_store_is_asked_about(tmp_path):
    question = question_about(tmp_path, table("Shop or channel ID,SKU,Date,Qty"))
    assert (question.setting, question.shown) == ("columns.store", ["Shop or channel ID", ""])
