"""The sales to learn from, as codes: in memory or, if there are many, on disk by block."""

import pickle
import shutil
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Ints, run_starts
from dtrs_model.common.files import replacing
from dtrs_model.common.memory import release_memory
from dtrs_model.common.spill import read_spilled, spill
from dtrs_model.common.tables import refuse_repeats, streamed, to_arrays, value_of
from dtrs_model.common.workers import Effort, Progress, ignore_progress, on_workers, scratch
from dtrs_model.forecasting.encoding import Encoding
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.panel import blocks
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.panel.covariates import Covariates
from dtrs_model.panel.history import History, coded_columns, history_of
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.modes import Mode

Result = TypeVar("Result")
# A large panel is learnt from this far back. Older rows would have a tenth of the weight.
LARGE_MONTHS = 5 * YEAR


@dataclass(frozen=True)
class Coded:
    """The history of each of `blocks`, or without any the whole one. Codes are those of `modes`."""

    modes: tuple[Mode, ...]
    covariates: Covariates
    blocks: Blocks | None
    held: Sequence[History | Path]


@dataclass(frozen=True)
class TrainingData:
    """The sales to learn from, and how.

    Attributes:
        recent: The part of `sales` that is coded, for a model that works on codes.
        known: The encoding of the model that is being updated, whose codes stay valid.
        known_blocks: That model's blocks, which are kept as long as they suit.
    """

    sales: Sales
    settings: ForecasterSettings
    effort: Effort
    recent: Sales | None = None
    known: Encoding | None = None
    known_blocks: Blocks | None = None
    progress: Progress = ignore_progress

    @cached_property
    def is_large(self) -> bool:
        return self.known_blocks is not None or is_large(self.recent or self.sales)

    @cached_property
    def coded(self) -> Coded:
        if not self.is_large:
            return self._whole(self.recent or self.sales)
        sales, modes, covariates = self._window, *self._encoding(self._window)
        folder, divided = scratch(), self._divided(modes[1])
        paths = [folder / str(number) for number in range(len(divided))]
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        record = spill(_columns(sales), _coder(sales, modes, covariates), divided.of, paths)
        prepare = partial(_prepare_file, self._preparation(sales, covariates), record)
        found = list(on_workers(prepare, paths, self.effort.blocks_at_once))
        for path in paths:
            path.unlink()
        if any(each is None for each in found):
            refuse_repeats(sales.rows, sales.layout.keys)
        return Coded(modes, Covariates.joined(list(filter(None, found))), divided, paths)

    @property
    def sample(self) -> History:
        """The history or, of a large panel, that of a block's worth of products drawn at random."""
        if not self.is_large:
            return _loaded(self.coded.held[0])
        sizes = self._products.sort("product")
        sizes = sizes[np.random.default_rng(self.effort.seed).permutation(len(sizes))]
        count = int(sizes["rows"].cum_sum().search_sorted(blocks.BLOCK_ROWS)) + 1
        # One of them must reach the last period.
        chosen = sizes["product"][:count].append(sizes.filter("current")["product"][:1])
        rows = self._window.rows.filter(pl.col("product").is_in(chosen.implode()))
        return _loaded(self._whole(replace(self._window, rows=streamed(rows).lazy())).held[0])

    def map(
        self, task: Callable[[History, Any], Result], given: Sequence[Any] = (), watch: bool = False
    ) -> list[Result]:
        """Run `task` on each block's history, with what is `given` for that block or else None."""
        held, results = self.coded.held, []
        work = list(zip(held, given or [None] * len(held), strict=True))
        run = partial(_run, task)
        spread = on_workers(run, work, self.effort.blocks_at_once) if self.is_large else None
        for result in spread or map(run, work):
            results.append(result)
            if watch:
                self.progress(len(results), len(work))
        return results

    @cached_property
    def _window(self) -> Sales:
        sales = self.recent or self.sales
        periods = max(sales.calendar.span(LARGE_MONTHS), 3 * self.settings.horizon)
        return sales.during(sales.dates[-periods:])

    @cached_property
    def _products(self) -> pl.DataFrame:
        current = pl.max("date") == self._window.dates[-1]
        sizes = self._window.rows.group_by("product").agg(rows=pl.len(), current=current)
        return streamed(sizes)

    def _divided(self, products: Mode) -> Blocks:
        rows, current = np.zeros(len(products.members), int), np.zeros(len(products.members), bool)
        code = products.encode(self._products)[0]
        rows[code], current[code] = self._products["rows"], self._products["current"]
        kept = self.known_blocks and self.known_blocks.extended(products.group_of)
        if kept and kept.suits(rows, current):
            return kept
        return Blocks.divide(products.group_of, rows, current)

    def _encoding(self, sales: Sales) -> tuple[tuple[Mode, ...], Covariates]:
        layout, known = sales.layout, self.known
        covariates = Covariates.of(sales.rows, layout, known.covariates if known else None)
        if known:
            return tuple(mode.extended(sales.rows) for mode in known.modes), covariates
        return tuple(Mode.learn(sales.rows, *pair) for pair in layout.modes.items()), covariates

    def _preparation(self, sales: Sales, covariates: Covariates) -> "_Preparation":
        earlier = self.known.covariates if self.known else None
        first, holidays = sales.calendar.number(sales.dates[0]), self.settings.holidays
        given = (covariates, holidays, first, earlier and earlier.to_keep())
        return _Preparation(sales.layout, sales.calendar, *given)

    def _whole(self, sales: Sales) -> Coded:
        modes, covariates = self._encoding(sales)
        arrays = to_arrays(_columns(sales), _coder(sales, modes, covariates))
        covariates, history = self._preparation(sales, covariates)(arrays)
        if _has_repeats(history, sales.layout):
            refuse_repeats(sales.rows, sales.layout.keys)
        return Coded(modes, covariates, None, [history])


def is_large(sales: Sales) -> bool:
    return value_of(sales.rows, pl.len()) > blocks.LARGE_ROWS


@dataclass(frozen=True)
class _Preparation:
    """From coded columns to a history with prices and holidays. Blocks share a `first` period."""

    layout: Layout
    calendar: Calendar
    covariates: Covariates
    holidays: str | None
    first: int
    earlier: Covariates | None

    def __call__(self, arrays: dict[str, np.ndarray]) -> tuple[Covariates, History]:
        history = history_of(arrays, self.layout, self.calendar)
        return self.covariates.learnt(history, self.holidays, self.first, self.earlier)


Coder = Callable[[pl.DataFrame], dict[str, np.ndarray]]


def _coder(sales: Sales, modes: tuple[Mode, ...], covariates: Covariates) -> Coder:
    return lambda batch: coded_columns(batch, sales.layout, modes, sales.calendar, covariates.given)


def _columns(sales: Sales) -> pl.LazyFrame:
    return sales.rows.drop(set(sales.layout.labels) - set(sales.layout.ids))


def _has_repeats(history: History, layout: Layout) -> bool:
    keys: list[Ints] = [history.period, *(history.codes[name] for name in layout.ids)]
    return len(run_starts(keys)) < len(history)


def _prepare_file(prepare: _Preparation, record: np.dtype, path: Path) -> Covariates | None:
    """Turn a block's records into its history, beside them. Return None if it has repeats."""
    covariates, history = prepare(read_spilled(path, record))
    with replacing(_history_file(path)) as draft, draft.open("wb") as file:
        pickle.dump(history, file, pickle.HIGHEST_PROTOCOL)
    return None if _has_repeats(history, prepare.layout) else covariates


def _history_file(path: Path) -> Path:
    return path.with_suffix(".history")


def _loaded(held: History | Path) -> History:
    if isinstance(held, History):
        return held
    with _history_file(held).open("rb") as file:
        return pickle.load(file)


def _run(task: Callable[[History, Any], Result], work: tuple[History | Path, Any]) -> Result:
    result = task(_loaded(work[0]), work[1])
    if isinstance(work[0], Path):
        release_memory()
    return result
