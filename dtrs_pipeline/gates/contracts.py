"""Contracts: a table's columns and rules, from its Great Expectations suite."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import polars as pl
import yaml
from pydantic import BaseModel

from dtrs_pipeline.shipped import shipped_folder

TYPES = {
    "text": pl.String,
    "date": pl.Date,
    "number": pl.Float64,
    "integer": pl.Int64,
    "boolean": pl.Boolean,
}


class Column(BaseModel, frozen=True, extra="forbid"):
    """An `optional` column may be absent, and a `nullable` one may have empty cells."""

    type: Literal["text", "date", "number", "integer", "boolean"]
    description: str
    optional: bool = False
    nullable: bool = False


@dataclass(frozen=True)
class Contract:
    """A suite. `audits` are the columns that a stage works out for its rules, and never stores."""

    name: str
    description: str
    columns: dict[str, Column]
    audits: dict[str, str]
    expectations: list[dict[str, Any]]

    def rule_names(self, blocking: bool) -> list[str]:
        return [rule["meta"]["rule"] for rule in self.expectations if blocks(rule) == blocking]

    def rules_for(self, names: list[str]) -> list[dict[str, Any]]:
        """Return the expectations for a table with the columns `names`.

        Range rules pass over empty cells, so each column also gets a rule against them.
        """
        absent = {name for name, c in self.columns.items() if c.optional and name not in names}
        filled = [name for name, c in self.columns.items() if not c.nullable] + list(self.audits)
        implied: list[dict[str, Any]] = [
            {
                "type": "expect_column_values_to_not_be_null",
                "kwargs": {"column": name},
                "meta": {"rule": f"Every row has a value for {name}"},
            }
            for name in filled
        ]
        rules = implied + self.expectations
        return [rule for rule in rules if rule["kwargs"].get("column") not in absent]


def blocks(rule: dict[str, Any]) -> bool:
    return rule.get("severity") != "warning"


@cache
def load_contract(name: str) -> Contract:
    path = shipped_folder("data_contracts") / f"{name}.yaml"
    suite = yaml.safe_load(path.read_text(encoding="utf-8"))
    meta = suite["meta"]
    columns = {name: Column(**column) for name, column in meta["columns"].items()}
    return Contract(
        name, meta["description"], columns, meta.get("audits", {}), suite["expectations"]
    )
