"""A contract's rules, put to Great Expectations."""

import polars as pl

from dtrs_model.common.tables import plain_text
from dtrs_pipeline.gates.contracts import NOT_NULL, Contract, Rule
from dtrs_pipeline.gates.judge import verdicts_on
from dtrs_pipeline.side_process import SIDE_PROCESS

# A column that is empty wherever any of several others is, and the rule that stands for theirs.
_WHOLE_ROW = "the whole row"
_NO_CELL_IS_EMPTY: Rule = {
    "type": NOT_NULL,
    "kwargs": {"column": _WHOLE_ROW},
    "meta": {"rule": "No cell is empty"},
}


def offending_rows_by_rule(
    table: pl.DataFrame, contract: Contract, rules: list[Rule]
) -> list[list[int]]:
    """Return for each of `rules` the places of the rows that break it.

    A rule takes milliseconds, however small the table, and most only ask that a column be filled.
    So those are asked as one, and each by itself only if that fails.
    """
    of_cells = [rule for rule in rules if rule["type"] == NOT_NULL and len(rule["kwargs"]) == 1]
    others = [rule for rule in rules if rule not in of_cells]
    if of_cells:
        cells = pl.selectors.by_name({rule["kwargs"]["column"] for rule in of_cells})
        # To pandas, and so to Great Expectations, NaN is an empty cell.
        numbers = cells & pl.selectors.float()
        is_whole = pl.all_horizontal(cells.is_not_null(), numbers.is_not_nan())
        whole_row = pl.when(is_whole).then(0.0).alias(_WHOLE_ROW)
        merged = [_NO_CELL_IS_EMPTY, *others]
        with_empty_cells, *offenders = _judged(table.with_columns(whole_row), contract, merged)
        if not with_empty_cells:
            return [offenders[others.index(rule)] if rule in others else [] for rule in rules]
    return _judged(table, contract, rules)


def _judged(table: pl.DataFrame, contract: Contract, rules: list[Rule]) -> list[list[int]]:
    columns = _columns_for(table, rules).to_arrow()
    verdicts = SIDE_PROCESS.call(verdicts_on, columns, rules, contract.thresholds)
    # Great Expectations drops a rule of unknown type with no more than a log line.
    if len(verdicts) != len(rules):
        raise RuntimeError(f"Only {len(verdicts)} of {contract.name}'s rules could be run.")
    offenders = []
    for number, rule in enumerate(rules):
        verdict = verdicts[number]
        if isinstance(verdict, str):
            raise RuntimeError(f"Cannot run {rule['meta']['rule']!r}: {verdict}")
        offenders.append(verdict)
    return offenders


def _columns_for(table: pl.DataFrame, rules: list[Rule]) -> pl.DataFrame:
    """Select what the rules look at, in the forms on which Great Expectations is quick.

    It loops in Python over narrow integers, so those are widened. Text and dates are slow to
    convert, so where a rule only asks whether a cell is filled, a zero stands in for the value.
    """
    looked_at = {rule["kwargs"]["column"] for rule in rules}
    values_matter = {rule["kwargs"]["column"] for rule in rules if rule["type"] != NOT_NULL}
    columns = plain_text(table.select(sorted(looked_at)))
    stand_ins = [
        pl.when(pl.col(name).is_not_null()).then(0.0).alias(name)
        for name in columns.select(pl.col(pl.String, pl.Date)).columns
        if name not in values_matter
    ]
    return columns.cast({pl.selectors.integer(): pl.Int64}).with_columns(stand_ins)
