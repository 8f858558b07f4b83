"""A stage, and what happens around its own work: refuse bad inputs, publish, and record."""

import shutil
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

from dtrs_model import CollapseWarning, ConvergenceWarning, cluster
from dtrs_model.common.errors import DataWarning
from dtrs_model.common.memory import release_memory
from dtrs_model.common.workers import on_workers, scratch_in
from dtrs_pipeline.gates.quarantine import write_quarantine
from dtrs_pipeline.gates.validation import GateError, pooled
from dtrs_pipeline.runner.declaration import Declaration
from dtrs_pipeline.runner.freshness import basis, damaged_file, is_current
from dtrs_pipeline.runner.summary import Summary, read_summary, write_summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.workspace.files import file_digest, is_intact, move
from dtrs_pipeline.workspace.ownership import keep_changed, refuse_users_files
from dtrs_pipeline.workspace.records import StageRecord, read_record, write_record

UNFINISHED = "its last build did not finish"
SCRATCH = ".scratch"


@dataclass(frozen=True, kw_only=True)
class Stage(Declaration):
    """One step of the pipeline. `Declaration` describes its other attributes.

    Attributes:
        build: Makes the stage's table, passes it to `task.gate`, and writes it to `task.draft()`.
        prepare: Runs each time, before it is known whether there is anything to build.
    """

    build: Callable[[Task], Summary]
    prepare: Callable[[Task], None] = lambda task: None


@dataclass
class StageRun(Task):
    """A task that can be run. Its drafts are published if every gate passes."""

    stage: Stage

    def run(self) -> Summary:
        """Bring the stage up to date, and return its summary.

        Raises:
            RefusedInputError: If an input is not current.
            GateError: If the stage's table breaks a blocking rule. Nothing is then published.
        """
        name = self.stage.name
        self.listener.started(name)
        try:
            with self.workspace.exclusive(wait=True):
                summary = self._reuse_or_build()
        except Exception as error:
            self.listener.failed(name, error)
            raise
        for warning in summary.warnings:
            self.notices.append(str(warning))
            self.listener.warned(warning)
        if self.reused:
            self.listener.reused(name, summary.rows)
        else:
            self.listener.finished(name, summary.rows)
        return summary

    def _reuse_or_build(self) -> Summary:
        self.settings = self.workspace.settings()
        self.stage.prepare(self)
        self.previous = read_record(self.workspace, self.stage.name)
        self.record = basis(self.workspace, self.stage, self.settings)
        summary = read_summary(self.workspace, self.stage.name) if self._is_current() else None
        if summary is None:
            return self._build_and_publish()
        self.record = self.previous
        self.reused = True
        for notice in summary.notices:
            self.notice(notice)
        return summary

    def _is_current(self) -> bool:
        """Whether the last build passed, rests on what a new one would, and is undamaged."""
        last = self.previous
        return is_current(last, self.record) and not damaged_file(self.workspace, last)

    def _build_and_publish(self) -> Summary:
        # Withdrawn first, so that however this attempt ends, the old files cannot pass as current.
        self._withdraw(UNFINISHED)
        shutil.rmtree(self._drafts, ignore_errors=True)
        try:
            try:
                summary = self._build()
            finally:
                write_quarantine(self.workspace, self.stage.name, self.breaches, self.set_aside)
            self._publish(summary)
        except GateError as error:
            self._withdraw(f'it broke the rule "{error.breaches[0].rule}"')
            raise
        finally:
            shutil.rmtree(self._drafts, ignore_errors=True)
            release_memory()
        return summary

    def _build(self) -> Summary:
        """Have the stage draft its files, and fingerprint them."""
        with warnings.catch_warnings(record=True) as raised, self._workers():
            summary = self.stage.build(self)
            drafts = self._drafted()
            digests = on_workers(file_digest, list(drafts.values()), self.settings.forecast.n_jobs)
            self.record.files.update(zip(drafts, digests, strict=True))
        shutil.rmtree(self._drafts / SCRATCH)
        for warning in raised:
            if issubclass(warning.category, CollapseWarning | ConvergenceWarning | DataWarning):
                self.notice(str(warning.message))
        if not self.rows_checked:
            raise RuntimeError(f"{self.stage.name} would publish without passing a gate.")
        return replace(
            summary,
            notices=list(self.notices),
            warnings=[breach.shortened() for breach in pooled(self.breaches)],
            rows_checked=dict(self.rows_checked),
        )

    def _workers(self) -> AbstractContextManager[None]:
        """Give the stage a scratch folder, and the cluster if one is set."""
        # Among the drafts, whatever a killed run leaves is cleared by the next.
        folder = self._drafts / SCRATCH
        folder.mkdir(parents=True)
        address = self.settings.cluster.address
        return scratch_in(folder) if address is None else cluster(address, folder)

    def _drafted(self) -> dict[str, Path]:
        """Return each draft under the name that it will have in the workspace."""
        # Scratch files may vanish at any time, as what owns them is collected.
        tops = [path for path in self._drafts.iterdir() if path.name != SCRATCH]
        paths = sorted(path for top in tops for path in (top, *top.rglob("*")) if path.is_file())
        return {path.relative_to(self._drafts).as_posix(): path for path in paths}

    def _publish(self, summary: Summary) -> None:
        """Move the drafts into place, and write the record last."""
        workspace = self.workspace
        new_files = self.record.files
        old_files = self.previous.files
        drafts = self._drafted()
        to_move = [name for name in drafts if not is_intact(workspace / name, new_files[name])]
        # Where the record of an earlier build is lost, there is no telling whose a file is.
        record_is_lost = not old_files and read_summary(workspace, self.stage.name) is not None
        if not record_is_lost:
            refuse_users_files(workspace / name for name in to_move if name not in old_files)

        for name in (*to_move, *set(old_files) - set(new_files)):
            if self.has(name):
                (workspace / name).unlink()
            elif name in drafts and (workspace / name).exists():
                self.notice(keep_changed(workspace, name))
        write_summary(workspace, self.stage.name, summary)
        if to_move:
            # Recorded ahead, so that the files of a run that is killed here are known as ours.
            self._withdraw(UNFINISHED, self.record)
        for name in to_move:
            move(drafts[name], workspace / name)
        write_record(workspace, self.stage.name, self.record)

    def _withdraw(self, reason: str, record: StageRecord | None = None) -> None:
        """Write `record`, by default the last one, with a `reason` not to use its files."""
        withdrawn = (record or self.previous).model_copy(update={"objection": reason})
        write_record(self.workspace, self.stage.name, withdrawn)
