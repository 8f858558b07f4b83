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


class Column(BaseModel, frozen=True, extra="forbid"):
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
    """A suite. `audits` are the columns that a stage works out for its rules, and never stores.

    A rule with `meta.gate` takes its action from that entry of `[gates]`, and any rule may use the
    entry's threshold as a `$PARAMETER`.
    """

    name: str
    description: str
    columns: dict[str, Column]
    audits: dict[str, str]
    expectations: list[Rule]
    may_be_empty: bool = False
    thresholds: dict[str, float] = field(default_factory=dict)

    @property
    def gates(self) -> list[str]:
        return [rule["meta"]["gate"] for rule in self.expectations if "gate" in rule["meta"]]

    def blank(self) -> pl.DataFrame:
        """Return a table of the required columns, without rows."""
        required = {name: c for name, c in self.columns.items() if not c.optional}
        return pl.DataFrame(schema={name: TYPES[c.type] for name, c in required.items()})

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
        return [
            meta["rule"] + (f" (as set by gates.{meta['gate']})" if "gate" in meta else "")
            for rule in self.expectations
            if "gate" in (meta := rule["meta"]) or blocks(rule) == blocking
        ]

    def rules_for(self, names: list[str]) -> list[Rule]:
        """Return the expectations for a table with the columns `names`.

        Range rules pass over empty cells, so each column also gets a rule against them.
        """
        absent = {name for name, c in self.columns.items() if c.optional and name not in names}
        filled = [name for name, c in self.columns.items() if not c.nullable] + list(self.audits)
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
    path = shipped_folder("data_contracts") / f"{name}.yaml"
    suite = yaml.load(path.read_text(encoding="utf-8"), _SAFE_LOADER)
    meta = suite["meta"]
    columns = {name: Column(**column) for name, column in meta["columns"].items()}
    rules = (meta.get("audits", {}), suite["expectations"], meta.get("may_be_empty", False))
    return Contract(name, meta["description"], columns, *rules)
