"""What a stage works with while it builds: its drafts, its gates and its notices."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_pipeline.gates.acceptance import apply_acceptances
from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.validation import Breach, GateError, validate
from dtrs_pipeline.runner.declaration import Declaration
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.settings import GateSettings, Settings
from dtrs_pipeline.workspace.files import is_intact
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import StageRecord

# The offending rows that are kept of each rule, for each month or chunk of a table.
MOST_OFFENDERS = 10_000


@dataclass
class Checker:
    """Holds tables to contracts. Unlike a task, it can go to a worker.

    Attributes:
        contract: The contract to use where none is named.
        screened: Whether Great Expectations sees only the tables that fail the screening.
        quick: Whether the screening has the last word too, wherever it knows the rules.
        rows: How many rows have been held to each contract.
    """

    contract: str
    settings: GateSettings
    screened: bool
    quick: bool
    rows: Counter[str] = field(default_factory=Counter)

    def check(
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
    """One execution of a stage.

    Most stages need only `workspace`, `settings`, `gate`, `draft` and `notice`. One that can keep
    some files of its last build uses `has` and `keep` too.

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
    previous: StageRecord = field(init=False)
    record: StageRecord = field(default_factory=StageRecord)
    notices: list[str] = field(default_factory=list)
    breaches: list[Breach] = field(default_factory=list)
    breaches_by_month: dict[str, list[Breach]] = field(default_factory=dict)
    set_aside: pl.DataFrame | None = None
    rows_checked: Counter[str] = field(default_factory=Counter)
    built_months: list[str] = field(default_factory=list)
    reused: bool = False

    def gate(self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any) -> None:
        """Hold `table` to a contract. A stage that never does so cannot publish.

        Args:
            contract: One of the stage's contracts, by default the first.
            **audits: An expression for each of the contract's `audits`: the columns that its rules
                need, and that are not stored.

        Raises:
            GateError: If a blocking rule is broken. Other breaches become warnings.
        """
        self.judge(self.check(table, contract, **audits))

    def draft(self, name: str | None = None) -> Path:
        """Return where to write the workspace file `name`, by default the stage's own."""
        path = self._drafts / (name or self.stage.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def has(self, name: str) -> bool:
        """Whether the stage's file `name` is still as it last passed."""
        return is_intact(self.workspace / name, self.previous.files.get(name))

    def keep(self, name: str) -> None:
        """Carry the file `name` of the last build over into this one."""
        self.record.files[name] = self.previous.files[name]

    def checker(self, screened: bool = False) -> Checker:
        return Checker(self.stage.contracts[0], self.settings.gates, screened, self.quick_gates)

    def check(
        self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any
    ) -> list[Breach]:
        """Return the rules that `table` breaks, for the stage to `judge` later."""
        checker = self.checker()
        breaches = checker.check(table, contract, **audits)
        self.rows_checked.update(checker.rows)
        return self.with_acceptances(breaches)

    def with_acceptances(self, breaches: list[Breach]) -> list[Breach]:
        """Turn the rows of `breaches` that the user has accepted into warnings."""
        return [part for breach in breaches for part in apply_acceptances(self.workspace, breach)]

    def judge(self, breaches: list[Breach]) -> None:
        """Take note of `breaches`, and raise if any of them blocks."""
        breaches = [breach.shortened(MOST_OFFENDERS) for breach in breaches]
        self.breaches += breaches
        if blocking := [breach for breach in breaches if breach.blocking]:
            raise GateError(blocking)

    def notice(self, message: str) -> None:
        """Tell the user something, now and whenever this build is reused."""
        self.notices.append(message)
        self.listener.notice(message)

    @property
    def _drafts(self) -> Path:
        return self.workspace / ".drafts"


def table_of(workspace: Workspace, stage: Declaration) -> pl.DataFrame:
    """Read the table that `stage` last built. A stage may read those of its `inputs`."""
    return pl.read_parquet(workspace / stage.path, glob=False)


def scan_table_of(workspace: Workspace, stage: Declaration) -> pl.LazyFrame:
    """Like `table_of`, for a table that may be too large to hold."""
    return pl.scan_parquet(workspace / stage.path, glob=False)
