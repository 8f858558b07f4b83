"""Contracts: a table's columns and rules, from its Great Expectations suite."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal

import polars as pl
import yaml
from pydantic import BaseModel

from dtrs_pipeline.settings import GateSettings
from dtrs_pipeline.shipped import shipped_folder

# An expectation as a suite has it: its `type`, `kwargs` and `meta`, and perhaps a `severity`.
Rule = dict[str, Any]

NOT_NULL = "expect_column_values_to_not_be_null"
# The one in C is ten times as fast, but not every build of PyYAML has it.
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
TYPES = {
    "text": pl.String,
    "date": pl.Date,
    "number": pl.Float64,
    "integer": pl.Int64,
    "boolean": pl.Boolean,
}


class ColumnSpec(BaseModel, frozen=True, extra="forbid"):
    """An `optional` column may be absent, and a `nullable` one may have empty cells.

    `sources` are what it is made from: `asset.column`, or words for what lies outside the graph.
    """

    type: Literal["text", "date", "number", "integer", "boolean"]
    description: str
    optional: bool = False
    nullable: bool = False
    sources: tuple[str, ...] = ()


@dataclass(frozen=True)
class Contract:
    """A file of `data_contracts/`.

    Attributes:
        audits: The columns that a stage works out for the rules and never stores, described.
        expectations: The rules. One with `meta.gate` takes its action from that entry of
            `[gates]`, and any may use such an entry's threshold as a `$PARAMETER`.
        may_be_empty: Whether a table without rows passes.
        thresholds: The value of each `$PARAMETER`, once the contract is put `under` the settings.
    """

    name: str
    description: str
    columns: dict[str, ColumnSpec]
    audits: dict[str, str]
    expectations: list[Rule]
    may_be_empty: bool = False
    thresholds: dict[str, float] = field(default_factory=dict)

    @property
    def gates(self) -> list[str]:
        """The entries of `[gates]` that bear on it."""
        return [rule["meta"]["gate"] for rule in self.expectations if "gate" in rule["meta"]]

    def blank(self) -> pl.DataFrame:
        """Return a table of the required columns, without rows."""
        columns = self.columns.items()
        schema = {name: TYPES[column.type] for name, column in columns if not column.optional}
        return pl.DataFrame(schema=schema)

    def under(self, settings: GateSettings) -> "Contract":
        """Return the contract with the user's actions and thresholds."""
        gates = {name: dict(getattr(settings, name)) for name in self.gates}
        lenient = {name for name, gate in gates.items() if gate["action"] == "warn"}
        rules = [
            rule | {"severity": "warning"} if rule["meta"].get("gate") in lenient else rule
            for rule in self.expectations
        ]
        thresholds = {name: gate.get("threshold", 0) for name, gate in gates.items()}
        return replace(self, expectations=rules, thresholds=thresholds)

    def rule_names(self, blocking: bool) -> list[str]:
        """List the rules that can block, or those that can warn. A user's gate can do either."""
        names = []
        for rule in self.expectations:
            meta = rule["meta"]
            if "gate" in meta:
                names.append(f"{meta['rule']} (as set by gates.{meta['gate']})")
            elif blocks(rule) == blocking:
                names.append(meta["rule"])
        return names

    def rules_for(self, names: list[str]) -> list[Rule]:
        """Return the expectations for a table with the columns `names`.

        Range rules pass over empty cells, so each column also gets a rule against them.
        """
        columns = self.columns.items()
        absent = {name for name, column in columns if column.optional and name not in names}
        filled = [name for name, column in columns if not column.nullable] + list(self.audits)
        implied: list[Rule] = [
            {
                "type": NOT_NULL,
                "kwargs": {"column": name},
                "meta": {"rule": f"Every row has a value for {name}"},
            }
            for name in filled
        ]
        rules = implied + self.expectations
        return [rule for rule in rules if rule["kwargs"].get("column") not in absent]


def blocks(rule: Rule) -> bool:
    return rule.get("severity") != "warning"


@cache
def load_contract(name: str) -> Contract:
    """Read `data_contracts/NAME.yaml`."""
    path = shipped_folder("data_contracts") / f"{name}.yaml"
    suite = yaml.load(path.read_text(encoding="utf-8"), _SAFE_LOADER)
    meta = suite["meta"]
    return Contract(
        name=name,
        description=meta["description"],
        columns={column: ColumnSpec(**spec) for column, spec in meta["columns"].items()},
        audits=meta.get("audits", {}),
        expectations=suite["expectations"],
        may_be_empty=meta.get("may_be_empty", False),
    )
