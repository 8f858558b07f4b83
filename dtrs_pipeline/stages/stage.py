"""What every stage does around its own work: refuse bad inputs, gate, publish, and record."""

import shutil
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model import CollapseWarning, ConvergenceWarning, cluster
from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.validation import Breach, GateError, validate
from dtrs_pipeline.listener import Listener
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import Record, read_record, require, write_record


@dataclass(frozen=True)
class Summary:
    """What a stage reports about its table: `facts` in general, and `by_month` per partition.

    `contract` names the table's contract where it is not the stage's usual one.
    """

    rows: int
    preview: pl.DataFrame
    facts: dict[str, Any] = field(default_factory=dict)
    by_month: dict[str, "Summary"] = field(default_factory=dict)
    contract: str | None = None

    @classmethod
    def of(cls, table: pl.DataFrame, **facts: Any) -> "Summary":
        # Gathered, because a slice would keep the whole table alive.
        return cls(len(table), table[list(range(min(len(table), 100)))], facts)


@dataclass(frozen=True)
class Stage:
    """One asset. `path` is its place in the workspace; `description` overrides the contract's."""

    name: str
    inputs: tuple[str, ...]
    contract: str
    path: str
    build: Callable[["Task"], Summary]
    by_month: bool = False
    description: str = ""
    other_contracts: tuple[str, ...] = ()


@dataclass
class Task:
    """One execution of a stage. Files are written as drafts, and published if every gate passes.

    Attributes:
        months: For a stage that is built by month, the YYYY-MM keys to build; None for all.
        previous: The stage's last record.
        record: What the new record holds besides the drafts, such as files kept from before.
    """

    stage: Stage
    workspace: Workspace
    listener: Listener = field(default_factory=Listener)
    months: list[str] | None = None
    settings: Settings = field(init=False)
    previous: Record = field(init=False)
    record: Record = field(default_factory=Record)
    notices: list[str] = field(default_factory=list)
    warnings: list[Breach] = field(default_factory=list)
    rows_checked: Counter[str] = field(default_factory=Counter)

    def draft(self, name: str | None = None) -> Path:
        """Return where to write the workspace file `name`, by default the stage's own."""
        path = self._drafts / (name or self.stage.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def gate(self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any) -> None:
        """Validate `table`, with its contract's audit columns. Raise if a blocking rule breaks."""
        rules = load_contract(contract or self.stage.contract)
        breaches = validate(table.with_columns(**audits), rules)
        if blocking := [breach for breach in breaches if breach.blocking]:
            raise GateError(blocking)
        self.rows_checked[rules.name] += len(table)
        for breach in breaches:
            self.warnings.append(breach)
            self.notice(str(breach))

    def notice(self, message: str) -> None:
        self.notices.append(message)
        self.listener.notice(message)

    def run(self) -> Summary:
        name = self.stage.name
        self.listener.started(name)
        try:
            with self.workspace.exclusive(wait=True):
                summary = self._build_and_publish()
        except Exception as error:
            self.listener.failed(name, error)
            raise
        self.listener.finished(name, summary.rows)
        return summary

    def _build_and_publish(self) -> Summary:
        self.settings = self.workspace.settings()
        inputs = require(self.workspace, self.stage.inputs)
        self.previous = read_record(self.workspace, self.stage.name)
        # Withdrawn first, so that however this attempt ends, the old files cannot pass as current.
        self._object("its last build did not finish")
        shutil.rmtree(self._drafts, ignore_errors=True)
        try:
            with warnings.catch_warnings(record=True) as raised, self._workers():
                summary = self.stage.build(self)
            for each in raised:
                if issubclass(each.category, CollapseWarning | ConvergenceWarning):
                    self.notice(str(each.message))
            if not self.rows_checked:
                raise RuntimeError(f"{self.stage.name} would publish without passing a gate.")
            self._publish(inputs)
        except GateError as error:
            self._object(f'it broke the rule "{error.breaches[0].rule}"')
            raise
        finally:
            shutil.rmtree(self._drafts, ignore_errors=True)
        return summary

    def _workers(self) -> AbstractContextManager[None]:
        if (address := self.settings.cluster.address) is None:
            return nullcontext()
        # Among the drafts, whatever a killed run leaves there is cleared by the next.
        self._drafts.mkdir()
        return cluster(address, self._drafts)

    def _publish(self, inputs: dict[str, str]) -> None:
        files = dict(self.record.files)
        for draft in sorted(path for path in self._drafts.rglob("*") if path.is_file()):
            name = draft.relative_to(self._drafts).as_posix()
            files[name] = file_digest(draft)
            (self.workspace / name).parent.mkdir(exist_ok=True)
            draft.replace(self.workspace / name)
        for name in set(self.previous.files) - set(files):
            (self.workspace / name).unlink(missing_ok=True)
        record = self.record.model_copy(update={"files": files, "inputs": inputs})
        write_record(self.workspace, self.stage.name, record)

    def _object(self, reason: str) -> None:
        withdrawn = self.previous.model_copy(update={"objection": reason})
        write_record(self.workspace, self.stage.name, withdrawn)

    @property
    def _drafts(self) -> Path:
        return self.workspace / "drafts"


def read_published(task: Task, stage: Stage) -> pl.DataFrame:
    return pl.read_parquet(task.workspace / stage.path, glob=False)
