"""The sales to learn from, as codes: in memory or, if there are many, on disk by block."""

import pickle
import shutil
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.arrays import spans
from dtrs_model.common.files import replacing
from dtrs_model.common.memory import release_memory
from dtrs_model.common.spill import read_block, spill
from dtrs_model.common.tables import batches, refuse_repeats, streamed, value_of
from dtrs_model.common.workers import (
    Effort,
    Progress,
    ignore_progress,
    on_workers,
    scratch,
    watched,
)
from dtrs_model.features.coding import Coder, Known
from dtrs_model.features.covariates import Covariates
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.panel import blocks
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import History
from dtrs_model.panel.modes import Mode
from dtrs_model.panel.sales import Sales

Result = TypeVar("Result")
# A large panel is learnt from this far back. Older rows would have a tenth of the weight.
LARGE_MONTHS = 5 * YEAR
# It is tuned on this share of a block's rows.
SAMPLE_SHARE = 0.5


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
        known: The codes of the model that is being updated, which stay valid.
        known_blocks: That model's blocks, which are kept as long as they suit.
    """

    sales: Sales
    settings: ForecasterSettings
    effort: Effort
    recent: Sales | None = None
    known: Known | None = None
    known_blocks: Blocks | None = None
    progress: Progress = ignore_progress
    auto_settings: AutoSettings = AutoSettings()

    @cached_property
    def is_large(self) -> bool:
        rows = value_of((self.recent or self.sales).rows, pl.len())
        return self.known_blocks is not None or rows > blocks.LARGE_ROWS

    @cached_property
    def coded(self) -> Coded:
        holidays = self.settings.holidays
        if not self.is_large:
            coder = Coder.of(sales := self.recent or self.sales, holidays, self.known)
            covariates, history = coder.whole(sales)
            return Coded(coder.modes, covariates, None, [history])
        sales, folder = self._window, scratch()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        plan = partial(_coder_and_blocks, holidays, self.known, self.known_blocks)
        ((coder, divided, rows),) = self._reading(plan, [sales])
        runs = [sales.dates]
        if sales.is_stored:
            periods = max(len(sales.dates) * blocks.BLOCK_ROWS // rows, 1)
            runs = [sales.dates[run] for run in spans(len(sales.dates), periods)]
        deal = partial(_deal, coder, divided, folder)
        dealt = self._reading(deal, list(map(sales.during, runs)))
        spilled = list(chain(*watched(dealt, len(runs), self.progress)))
        prepare = partial(_prepare_block, coder, spilled, folder)
        prepared = on_workers(prepare, range(len(divided)), self.effort.blocks_at_once)
        found = list(watched(prepared, len(divided), self.progress))
        for path in spilled:
            path.unlink()
        if None in found:
            refuse_repeats(sales.rows, sales.layout.keys)
        paths = [folder / str(number) for number in range(len(divided))]
        return Coded(coder.modes, Covariates.joined(list(filter(None, found))), divided, paths)

    @property
    def sample(self) -> History:
        """The history or, of a large panel, that of some products drawn at random."""
        if not self.is_large:
            return _loaded(self.coded.held[0])
        draw = partial(_sample, self.settings.holidays, self.effort.seed)
        return next(iter(self._reading(draw, [self._window])))

    def map(
        self, task: Callable[[History, Any], Result], given: Sequence[Any] = ()
    ) -> list[Result]:
        """Run `task` on each block's history, with what is `given` for that block or else None."""
        held, run = self.coded.held, partial(_run, task)
        work = list(zip(held, given or [None] * len(held), strict=True))
        if not self.is_large:
            return list(map(run, work))
        results = on_workers(run, work, self.effort.blocks_at_once)
        return list(watched(results, len(work), self.progress))

    @cached_property
    def _window(self) -> Sales:
        sales = self.recent or self.sales
        periods = max(sales.calendar.span(LARGE_MONTHS), 3 * self.settings.horizon)
        return sales.during(sales.dates[-periods:])

    def _reading(self, task: Callable[[Sales], Result], parts: list[Sales]) -> Iterable[Result]:
        """Workers can read stored sales for themselves. Any others would have to be sent."""
        if self.sales.is_stored:
            return on_workers(task, parts, self.effort.blocks_at_once)
        return map(task, parts)


def _coder_and_blocks(
    holidays: str | None, known: Known | None, kept: Blocks | None, sales: Sales
) -> tuple[Coder, Blocks, int]:
    """Return those, and the count of rows."""
    coder, sizes = Coder.of(sales, holidays, known), sales.counts("product")
    products = coder.modes[1]
    rows, current = np.zeros(len(products.members), int), np.zeros(len(products.members), bool)
    code = products.encode(sizes)[0]
    rows[code], current[code] = sizes["rows_"], sizes["last_"] == sales.dates[-1]
    kept = kept and kept.extended(products.group_of)
    if not (kept and kept.suits(rows, current)):
        kept = Blocks.divide(products.group_of, rows, current)
    return coder, kept, int(rows.sum())


def _sample(holidays: str | None, seed: int, sales: Sales) -> History:
    sizes = sales.counts("product").sort("product")
    sizes = sizes[np.random.default_rng(seed).permutation(len(sizes))]
    count = int(sizes["rows_"].cum_sum().search_sorted(int(SAMPLE_SHARE * blocks.BLOCK_ROWS))) + 1
    # One of them must reach the last period.
    chosen = sizes["product"][:count].append(sizes.filter(last_=sales.dates[-1])["product"][:1])
    rows = streamed(sales.rows.filter(pl.col("product").is_in(chosen.implode())))
    return Coder.of(sales := replace(sales, rows=rows.lazy()), holidays, None).whole(sales)[1]


def _deal(coder: Coder, divided: Blocks, folder: Path, sales: Sales) -> list[Path]:
    spilled: list[Path] = []
    for arrays in map(coder.codes, batches(coder.needed(sales))):
        path = folder / f"{sales.dates[0]}-{len(spilled)}"
        spilled.append(spill(arrays, divided.of(arrays), len(divided), path))
    return spilled


def _prepare_block(
    coder: Coder, spilled: list[Path], folder: Path, number: int
) -> Covariates | None:
    """Write a block's history to `folder`. Return None if it has repeats."""
    if (found := coder.history(read_block(spilled, number))) is None:
        return None
    with replacing(folder / str(number)) as draft, draft.open("wb") as file:
        pickle.dump(found[1], file, pickle.HIGHEST_PROTOCOL)
    return found[0]


def _loaded(held: History | Path) -> History:
    if isinstance(held, History):
        return held
    with held.open("rb") as file:
        return pickle.load(file)


def _run(task: Callable[[History, Any], Result], work: tuple[History | Path, Any]) -> Result:
    result = task(_loaded(work[0]), work[1])
    if isinstance(work[0], Path):
        release_memory()
    return result
