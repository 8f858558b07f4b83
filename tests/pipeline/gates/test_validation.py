import re
from dataclasses import replace
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.validation import validate

CONTRACT = load_contract("monthly_panel")
PANEL = pl.DataFrame(
    {"store": list("abcdefgh"), "product": "p", "date": date(2020, 1, 1), "units": 1.0}
).with_columns(rows_with_this_key=1, dates_its_period=True)


def test_a_sound_table_passes_without_its_optional_columns():
    assert validate(PANEL, CONTRACT) == []


def test_a_breach_names_the_rule_the_count_and_example_rows():
    (breach,) = validate(PANEL.with_columns(exposure=pl.Series([1.0] + [40.0] * 7)), CONTRACT)
    assert (breach.count, breach.examples["store"].to_list()) == (7, list("bcdef"))
    assert '7 row(s) break the rule "Exposure is above 0' in str(breach)
    assert "store=b, product=p" in str(breach)


@pytest.mark.parametrize(
    ("table", "rule"),
    [
        (PANEL.clear(), "The table has rows"),
        (PANEL.drop("units"), "The column units holds number"),
        (PANEL.with_columns(store=1), "The column store holds text"),
        (PANEL.with_columns(units=float("nan")), "Every row has a value for units"),
        (PANEL.with_columns(units=float("inf")), "Units are of a believable size"),
        (PANEL.with_columns(dates_its_period=False), "Each date is that of its period"),
    ],
)
def test_what_range_rules_alone_would_pass(table, rule):
    assert [breach.rule for breach in validate(table, CONTRACT)] == [rule]


def test_a_misspelt_rule_is_an_error_and_not_a_pass():
    rule = {"type": "expect_nothing", "kwargs": {"column": "units"}, "meta": {"rule": "?"}}
    with pytest.raises(RuntimeError, match="could be run"):
        validate(PANEL, replace(CONTRACT, expectations=[rule]))


@pytest.mark.parametrize(
    "columns",
    [
        {"exposure": [0.0, 1e-9, 6.0, 6.1, -1.0, 3.0, None, float("nan")]},
        {"units": [1e15, -1e15, 2e15, -2e15, float("inf"), float("nan"), None, 0.0]},
        {"store": [None, *"abcdefg"], "rows_with_this_key": [0, 1, 2, 1, 1, 1, 1, None]},
    ],
)
def test_the_quick_gates_of_inspect_agree_with_great_expectations(columns):
    table = PANEL.with_columns(pl.DataFrame(columns))
    quick, full = (list(map(str, validate(table, CONTRACT, quick))) for quick in (True, False))
    assert quick == full != []


def test_each_plain_warning_names_only_columns_of_its_table():
    paths = (Path(__file__).parents[3] / "data_contracts").glob("*.yaml")
    named = [
        (contract, name)
        for contract in (load_contract(path.stem) for path in paths)
        for rule in contract.rules_for([*contract.columns, *contract.audits])
        for name in re.findall(r"{(\w+)}", rule["meta"].get("warning", ""))
    ]
    assert len(named) > 20
    assert [(c.name, name) for c, name in named if name not in {"count", *c.columns}] == []
