"""What the terminal shows while a run goes on. Results go to stdout, and all else to stderr."""

import io
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import polars as pl
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    ProgressColumn,
    SpinnerColumn,
    Task,
    TaskProgressColumn,
    TimeElapsedColumn,
)
from rich.text import Text

from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.runner.listener import Listener

# A terminal that cannot show a character gets a stand-in, not a traceback.
if isinstance(sys.stdout, io.TextIOWrapper):
    sys.stdout.reconfigure(errors="backslashreplace")

# Users' ids and paths pass through these, so nothing in them may be read as markup.
results = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
messages = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

WARNING = "Warning: "


def show_error(message: str) -> None:
    messages.print(Text.assemble(("Error: ", "bold red"), message))


def show_notice(message: str) -> None:
    """Print a note, or a warning if the message says that it is one."""
    label = WARNING if message.startswith(WARNING) else "Note: "
    messages.print(Text.assemble((label, "yellow"), message.removeprefix(WARNING)))


def show_summary(lines: list[tuple[str, str]]) -> None:
    """Print each line's text beside its title."""
    results.print()
    for title, text in lines:
        results.print(f"{title:<18}", style="bold", end="")
        results.print(text)


def show_table(table: pl.DataFrame, console: Console) -> None:
    """Print columns side by side. A line may outrun the terminal, but no id is ever split."""
    columns = []
    for column in with_dates_as_text(table):
        header = column.name.split("_", 1) if len(column.name) > 9 else [column.name]
        cells = [*["", *header][-2:], *map(cell_text, column)]
        pad = str.rjust if column.dtype.is_numeric() else str.ljust
        columns.append([pad(cell, max(map(len, cells))) for cell in cells])
    for number, row in enumerate(zip(*columns, strict=True)):
        if line := "  ".join(row).rstrip():
            console.print(line, style="dim" if number < 2 else None)


def with_dates_as_text(table: pl.DataFrame) -> pl.DataFrame:
    """Firsts of months stand for their months. Weeks and days keep their whole dates."""
    dates = table.select(pl.col(pl.Date))
    return table.with_columns(
        each.dt.to_string("%Y-%m" if (each.dt.day() == 1).all() else "%Y-%m-%d") for each in dates
    )


def cell_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}"
    return "" if value is None else str(value)


class Display(Listener):
    """A bar for the running stage. If `verbose`, also a line for each, and all of each warning."""

    def __init__(self, bars: Progress, verbose: bool) -> None:
        self.verbose = verbose
        self.bars, self.bar = bars, bars.add_task("starting", total=None)
        self.error: Exception | None = None
        self.failure: str | None = None
        self._reset()

    def started(self, stage: str) -> None:
        self.bars.remove_task(self.bar)
        self.bar = self.bars.add_task(stage, total=None)
        self._reset()

    def _reset(self) -> None:
        self.began = self.counting_since = self.last_step = time.monotonic()
        self.done = 0

    def progress(self, done: int, total: int) -> None:
        now = time.monotonic()
        # A stage may go through several counts, each at its own pace.
        if done <= self.done:
            self.counting_since = self.last_step
        self.done, self.last_step = done, now
        left = (now - self.counting_since) * (total - done) / max(done, 1)
        self.bars.update(self.bar, completed=done, total=total or None, due=now + left)

    def notice(self, message: str) -> None:
        show_notice(message)

    def warned(self, breach: Breach) -> None:
        text = str(breach) if self.verbose else f"{breach.finding} {breach.fix}".strip()
        show_notice(WARNING + text)

    def finished(self, stage: str, rows: int) -> None:
        figures = f"{rows:>12,} rows {time.monotonic() - self.began:>7.1f} s"
        self._show_stage(Text.assemble(("✓ ", "green"), f"{stage:<18}", (figures, "dim")))

    def reused(self, stage: str, rows: int) -> None:
        self._show_stage(Text(f"= {stage:<18}{rows:>12,} rows unchanged", "dim"))

    def failed(self, stage: str, error: Exception) -> None:
        self._show_stage(Text.assemble(("✗ ", "red"), stage))
        self.error, self.failure = self.error or error, self.failure or stage

    def _show_stage(self, line: Text) -> None:
        if self.verbose:
            messages.print(line)


class _TimeLeft(ProgressColumn):
    """From the count's whole pace. Rich's own column forgets steps that take over half a minute."""

    def render(self, task: Task) -> Text:
        if not task.total or not 0 < task.completed < task.total:
            return Text()
        left = task.fields["due"] - time.monotonic()
        return Text(f"about {timedelta(seconds=max(round(left), 1))} left", "dim")


@contextmanager
def display(verbose: bool = False) -> Iterator[Display]:
    columns = (SpinnerColumn(), "{task.description:<18}", BarColumn(), TaskProgressColumn())
    hidden = not messages.is_terminal
    with Progress(
        *columns, TimeElapsedColumn(), _TimeLeft(), console=messages, transient=True, disable=hidden
    ) as bars:
        yield Display(bars, verbose)
