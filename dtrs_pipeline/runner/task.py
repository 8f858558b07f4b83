"""What a stage works with while it builds: its drafts, its gates and its notices."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_pipeline.gates.acceptance import with_acceptances
from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.validation import Breach, GateError, validate
from dtrs_pipeline.runner.declaration import Declaration
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.settings import GateSettings, Settings
from dtrs_pipeline.workspace.files import is_intact
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import Record

# The offending rows that are kept of each rule, for each month or chunk of a table.
MOST_OFFENDERS = 10_000


@dataclass
class Checks:
    """Runs contracts, by default `contract`, and counts the `rows` of each. It can go to a worker.

    If `screened`, Great Expectations sees only the tables that `screening` cannot pass.
    """

    contract: str
    settings: GateSettings
    screened: bool
    quick: bool
    rows: Counter[str] = field(default_factory=Counter)

    def __call__(
        self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any
    ) -> list[Breach]:
        """Return the rules that `table`, with its contract's audit columns, breaks."""
        rules = load_contract(contract or self.contract).under(self.settings)
        self.rows[rules.name] += len(table)
        table = table.with_columns(**audits)
        if self.screened and not validate(table, rules, quick=True):
            return []
        return validate(table, rules, self.quick)


@dataclass
class Task:
    """One execution of a stage. It writes its files as drafts.

    Attributes:
        months: For a stage that is built by month, the YYYY-MM keys to build; None for all.
        quick_gates: Whether to spare the import of Great Expectations, as `inspect` does.
        previous: The stage's last record.
        record: What the new record holds besides the drafts, such as files kept from before.
        breaches_by_month: For each month that was gated, the rules that it broke.
        set_aside: Source lines that the stage left out, each with its `reason`.
        built_months: The months that were built again.
        reused: Whether the stage had nothing to do.
    """

    stage: Declaration
    workspace: Workspace
    listener: Listener = field(default_factory=Listener)
    months: list[str] | None = None
    quick_gates: bool = False
    settings: Settings = field(init=False)
    previous: Record = field(init=False)
    record: Record = field(default_factory=Record)
    notices: list[str] = field(default_factory=list)
    breaches: list[Breach] = field(default_factory=list)
    breaches_by_month: dict[str, list[Breach]] = field(default_factory=dict)
    set_aside: pl.DataFrame | None = None
    rows_checked: Counter[str] = field(default_factory=Counter)
    built_months: list[str] = field(default_factory=list)
    reused: bool = False

    def draft(self, name: str | None = None) -> Path:
        """Return where to write the workspace file `name`, by default the stage's own."""
        path = self._drafts / (name or self.stage.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def has(self, name: str) -> bool:
        """Whether the stage's file `name` is still as it last passed."""
        return is_intact(self.workspace / name, self.previous.files.get(name))

    def keep(self, name: str) -> None:
        self.record.files[name] = self.previous.files[name]

    def checks(self, screened: bool = False) -> Checks:
        return Checks(self.stage.contracts[0], self.settings.gates, screened, self.quick_gates)

    def check(
        self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any
    ) -> list[Breach]:
        checks = self.checks()
        return self.noted(checks(table, contract, **audits), checks.rows)

    def noted(self, breaches: list[Breach], rows: Counter[str]) -> list[Breach]:
        """Count the `rows` that were checked, and set apart the `breaches` that were accepted."""
        self.rows_checked.update(rows)
        return [part for each in breaches for part in with_acceptances(self.workspace, each)]

    def judge(self, breaches: list[Breach]) -> None:
        """Take note of `breaches`, and raise if any of them blocks."""
        breaches = [breach.shortened(MOST_OFFENDERS) for breach in breaches]
        self.breaches += breaches
        if blocking := [breach for breach in breaches if breach.blocking]:
            raise GateError(blocking)

    def gate(self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any) -> None:
        self.judge(self.check(table, contract, **audits))

    def notice(self, message: str) -> None:
        self.notices.append(message)
        self.listener.notice(message)

    @property
    def _drafts(self) -> Path:
        return self.workspace / ".drafts"


def read_published(workspace: Workspace, stage: Declaration) -> pl.DataFrame:
    return pl.read_parquet(workspace / stage.path, glob=False)
