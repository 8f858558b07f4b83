"""Running a contract on a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from dtrs_model.common.tables import list_rows, plain_text
from dtrs_pipeline.gates import expectations, screening
from dtrs_pipeline.gates.contracts import TYPES, Contract, Rule, blocks
from dtrs_pipeline.workspace.files import StoredTable, first_rows

EXAMPLES = 5


@dataclass(frozen=True)
class Breach:
    """A rule that a table has broken.

    Attributes:
        contract: The name of the contract that has the rule.
        rule: The rule, in words.
        count: How many rows break it.
        rows: Those rows, or the first of them.
        fix: What the user can do about it.
        blocking: Whether it stops the stage. Otherwise it is a warning.
        gate: The entry of `[gates]` by which the user can let it pass, if there is one.
        shown: How many of the rows a message lists.
        warning: What is wrong, in plain words. It may hold `{count}`, or a column's name in braces.
    """

    contract: str
    rule: str
    count: int
    rows: StoredTable
    fix: str = ""
    blocking: bool = True
    gate: str | None = None
    shown: int = EXAMPLES
    warning: str = ""

    @property
    def examples(self) -> pl.DataFrame:
        return self.rows.head(self.shown)

    @property
    def listing(self) -> str:
        return list_rows(self.examples)

    @property
    def finding(self) -> str:
        """Say in one sentence what is wrong, and name the first few offenders."""
        if not self.warning:
            return f'The check "{self.rule}" failed for {self.count:,} row(s).'
        more = " and others" * (self.count > self.shown)
        names = {
            column.name: ", ".join(map(str, column.unique(maintain_order=True))) + more
            for column in self.examples
        }
        return self.warning.format_map(names | {"count": f"{self.count:,}"})

    def shortened(self, most: int | None = None) -> "Breach":
        """Keep the first rows: by default, those that are shown."""
        return replace(self, rows=first_rows(self.rows, most or self.shown))

    def __str__(self) -> str:
        heading = f'{self.contract}: {self.count:,} row(s) break the rule "{self.rule}".'
        return "\n".join(filter(None, [heading, self.listing, self.fix]))


class GateError(Exception):
    """A table broke blocking rules, so its stage published nothing."""

    def __init__(self, breaches: list[Breach]) -> None:
        self.breaches = pooled(breaches)
        super().__init__("\n".join(map(str, self.breaches)))


def pooled(breaches: list[Breach]) -> list[Breach]:
    """Join the breaches of one rule by several parts of a table."""
    by_rule: dict[str, list[Breach]] = {}
    for breach in breaches:
        by_rule.setdefault(breach.rule, []).append(breach)
    return [
        replace(
            parts[0],
            count=sum(part.count for part in parts),
            rows=pl.concat([part.rows for part in parts], how="diagonal_relaxed"),
        )
        for parts in by_rule.values()
    ]


def validate(table: pl.DataFrame, contract: Contract, quick: bool = False) -> list[Breach]:
    """Return every rule of `contract` that `table`, with its audit columns, breaks.

    If `quick`, Great Expectations is asked only if there is a rule that `screening` does not know.
    """
    breaches = _shape_breaches(table, contract)
    if breaches or table.is_empty():
        return breaches
    rules = contract.rules_for(table.columns)
    return [
        Breach(
            contract=contract.name,
            rule=rule["meta"]["rule"],
            count=len(rows),
            rows=_offenders(table, contract, rule, rows),
            fix=_advice(rule),
            blocking=blocks(rule),
            gate=rule["meta"].get("gate"),
            shown=rule["meta"].get("examples", EXAMPLES),
            warning=rule["meta"].get("warning", ""),
        )
        for rule, rows in zip(rules, _offending_rows(table, contract, rules, quick), strict=True)
        if rows
    ]


def _offending_rows(
    table: pl.DataFrame, contract: Contract, rules: list[Rule], quick: bool
) -> Sequence[list[int] | None]:
    if quick:
        screened = [screening.offending_rows(table, rule, contract.thresholds) for rule in rules]
        if None not in screened:
            return screened
    return expectations.offending_rows_by_rule(table, contract, rules)


def _advice(rule: Rule) -> str:
    fix = rule["meta"].get("fix", "")
    gate = rule["meta"].get("gate")
    if gate and blocks(rule):
        return f"{fix} If all is as it should be, run with --accept {gate}."
    return fix


def _offenders(
    table: pl.DataFrame, contract: Contract, rule: Rule, rows: list[int]
) -> pl.DataFrame:
    """Return the `rows` that break `rule`, without the columns that would only distract."""
    other_audits = set(contract.audits) - {rule["kwargs"]["column"]}
    return plain_text(table[rows]).drop(other_audits).select(~pl.selectors.starts_with("coverage_"))


def _shape_breaches(table: pl.DataFrame, contract: Contract) -> list[Breach]:
    """Check types before pandas blurs them, and rows, since an empty table breaks no other rule."""
    if table.is_empty() and not contract.may_be_empty:
        return [Breach(contract.name, "The table has rows", 0, table)]
    types = plain_text(table.clear()).schema
    breaches = []
    for name, column in contract.columns.items():
        actual = types.get(name)
        if actual != TYPES[column.type] and not (actual is None and column.optional):
            rule = f"The column {name} holds {column.type}"
            fix = "It is missing." if actual is None else f"It holds {actual}."
            breaches.append(Breach(contract.name, rule, len(table), table.head(1), fix))
    return breaches
