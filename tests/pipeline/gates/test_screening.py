"""The screening in Polars faults the same rows as Great Expectations, under every contract."""

import math
from datetime import date, datetime, timedelta

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dtrs_pipeline.gates.contracts import TYPES, load_contract
from dtrs_pipeline.gates.expectations import offending_rows_by_rule
from dtrs_pipeline.gates.screening import offending_rows
from dtrs_pipeline.settings import GateSettings
from dtrs_pipeline.shipped import shipped_folder

NAMES = sorted(path.stem for path in shipped_folder("data_contracts").glob("*.yaml"))
ROWS = 24
ANY_VALUE = {
    pl.String: st.text(max_size=3),
    pl.Date: st.dates(date(1800, 1, 1), date(2200, 1, 1)),
    pl.Float64: st.floats(),
    pl.Int64: st.integers(-3, 20),
    pl.Boolean: st.booleans(),
}
ALWAYS_TRIED = {
    pl.String: ["", "other"],
    pl.Date: [],
    pl.Float64: [math.nan, math.inf, -math.inf, -0.0],
    pl.Int64: [-1],
    pl.Boolean: [True, False],
}


def named_values(contract, column):
    """Return the bounds and allowed values that the contract's rules give for a column."""
    found = []
    for arguments in (rule["kwargs"] for rule in contract.expectations):
        if arguments["column"] == column:
            found += arguments.get("value_set", [])
            found += [arguments[name] for name in ("min_value", "max_value") if name in arguments]
    return [contract.thresholds[v["$PARAMETER"]] if isinstance(v, dict) else v for v in found]


def type_of(contract, column):
    """An audit column has no declared type, so it takes that of its rule's values."""
    if column in contract.columns:
        return TYPES[contract.columns[column].type]
    example = next(iter(named_values(contract, column)), 0.0)
    return {bool: pl.Boolean, str: pl.String}.get(type(example), pl.Float64)


def with_neighbours(value, kind):
    if isinstance(value, datetime):
        return [value.date() + timedelta(days) for days in (-1, 0, 1)]
    if kind == pl.Float64:
        return [math.nextafter(value, -math.inf), float(value), math.nextafter(value, math.inf)]
    return [int(value) + step for step in (-1, 0, 1)] if kind == pl.Int64 else [value]


@st.composite
def tables(draw, contract):
    """Each column has a null, every bound with its neighbours, and drawn values, in any order."""
    columns = []
    for name in (*contract.columns, *contract.audits):
        kind = type_of(contract, name)
        edges = [v for each in named_values(contract, name) for v in with_neighbours(each, kind)]
        drawn = draw(st.lists(ANY_VALUE[kind], min_size=4, max_size=4))
        values = ([None, *ALWAYS_TRIED[kind], *edges, *drawn] * ROWS)[:ROWS]
        columns.append(pl.Series(name, values, kind).shuffle(draw(st.integers(0, 99))))
    return pl.DataFrame(columns)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=2)
@given(data=st.data())
def test_the_screening_agrees_with_great_expectations(name, data):
    contract = load_contract(name).under(GateSettings())
    table = data.draw(tables(contract))
    rules = contract.rules_for(table.columns)
    screened = [offending_rows(table, rule, contract.thresholds) for rule in rules]
    assert any(screened)
    for rule, ours, theirs in zip(
        rules, screened, offending_rows_by_rule(table, contract, rules), strict=True
    ):
        # None hands the rule to Great Expectations.
        assert ours in (theirs, None), rule
        assert ours is not None or rule["type"].endswith("be_unique")
