"""The sales to learn from, as codes: in memory or, if there are many, on disk by block.

A large panel is read once. Each batch of its rows is coded, and spilled to a file by block. Then
each block gathers its rows from those files, sorts them, and is written as one history.
"""

import pickle
import shutil
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.arrays import spans
from dtrs_model.common.files import replacing
from dtrs_model.common.memory import release_memory
from dtrs_model.common.spill import read_block, spill
from dtrs_model.common.tables import batches, refuse_repeats, streamed, value_of
from dtrs_model.common.workers import (
    Progress,
    Runtime,
    ignore_progress,
    on_workers,
    scratch,
    with_progress,
)
from dtrs_model.features.coding import Coder, EarlierCodes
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
# It is tuned on a sample with this share of a block's rows, since tuning fits several times. That
# trades time against the evidence for the blend and the intervals.
SAMPLE_SHARE = 0.5


@dataclass(frozen=True)
class CodedSales:
    """The `histories` of the `blocks`, or without any the whole one. Codes are those of `modes`."""

    modes: tuple[Mode, ...]
    covariates: Covariates
    blocks: Blocks | None
    histories: Sequence[History | Path]


@dataclass(frozen=True)
class TrainingData:
    """The sales to learn from, and how.

    Attributes:
        recent: In an update, the part of `sales` that is coded.
        earlier_codes: Those of the model that is being updated, which stay valid.
        earlier_blocks: That model's blocks, which are kept as long as they suit.
    """

    sales: Sales
    settings: ForecasterSettings
    runtime: Runtime
    recent: Sales | None = None
    earlier_codes: EarlierCodes | None = None
    earlier_blocks: Blocks | None = None
    progress: Progress = ignore_progress
    auto_settings: AutoSettings = AutoSettings()

    @cached_property
    def is_large(self) -> bool:
        """Whether the sales are fitted in blocks. Once they have been, they always are."""
        rows = value_of((self.recent or self.sales).rows, pl.len())
        return self.earlier_blocks is not None or rows > blocks.LARGE_ROWS

    @cached_property
    def coded(self) -> CodedSales:
        """The sales as arrays, which are made on first use."""
        if self.is_large:
            return self._coded_in_blocks()
        sales = self.recent or self.sales
        coder = Coder.of(sales, self.settings.holidays, self.earlier_codes)
        covariates, history = coder.whole(sales)
        return CodedSales(coder.modes, covariates, None, [history])

    def _coded_in_blocks(self) -> CodedSales:
        sales = self._window
        folder = scratch()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        divide = partial(_divide, self.settings.holidays, self.earlier_codes, self.earlier_blocks)
        ((coder, division, row_count),) = self._reading(divide, [sales])

        # Stored sales are read by the workers, each taking about a block's worth of periods.
        runs = [sales.dates]
        if sales.is_stored:
            periods = max(len(sales.dates) * blocks.BLOCK_ROWS // row_count, 1)
            runs = [sales.dates[run] for run in spans(len(sales.dates), periods)]
        spill_run = partial(_spill_by_block, coder, division, folder)
        files_by_run = self._reading(spill_run, list(map(sales.during, runs)))
        spilled = list(chain(*with_progress(files_by_run, len(runs), self.progress)))

        prepare = partial(_prepare_block, coder, spilled, folder)
        prepared = on_workers(prepare, range(len(division)), self.runtime.blocks_at_once)
        by_block = list(with_progress(prepared, len(division), self.progress))
        for path in spilled:
            path.unlink()
        if None in by_block:
            refuse_repeats(sales.rows, sales.layout.keys)
        covariates = Covariates.joined(list(filter(None, by_block)))
        paths = [folder / str(number) for number in range(len(division))]
        return CodedSales(coder.modes, covariates, division, paths)

    @property
    def sample(self) -> History:
        """The history or, of a large panel, that of some products drawn at random."""
        if not self.is_large:
            return _loaded(self.coded.histories[0])
        draw = partial(_sample, self.settings.holidays, self.runtime.seed)
        return next(iter(self._reading(draw, [self._window])))

    def map(
        self, task: Callable[[History, Any], Result], given: Sequence[Any] = ()
    ) -> list[Result]:
        """Run `task` on each block's history, with what is `given` for that block or else None."""
        histories = self.coded.histories
        work = list(zip(histories, given or [None] * len(histories), strict=True))
        run = partial(_run, task)
        if not self.is_large:
            return list(map(run, work))
        results = on_workers(run, work, self.runtime.blocks_at_once)
        return list(with_progress(results, len(work), self.progress))

    @cached_property
    def _window(self) -> Sales:
        """The part of a large panel that is learnt from. Tuning needs three horizons of it."""
        sales = self.recent or self.sales
        periods = max(sales.calendar.span(LARGE_MONTHS), 3 * self.settings.horizon)
        return sales.during(sales.dates[-periods:])

    def _reading(self, task: Callable[[Sales], Result], parts: list[Sales]) -> Iterable[Result]:
        """Workers can read stored sales for themselves. Any others would have to be sent."""
        if self.sales.is_stored:
            return on_workers(task, parts, self.runtime.blocks_at_once)
        return map(task, parts)


def _divide(
    holidays: str | None, codes: EarlierCodes | None, earlier: Blocks | None, sales: Sales
) -> tuple[Coder, Blocks, int]:
    """Return the coder of `sales`, their blocks, and their number of rows."""
    coder = Coder.of(sales, holidays, codes)
    products = coder.modes[1]
    sizes = sales.counts("product")
    product = products.encode(sizes)[0]
    rows = np.zeros(len(products.members), int)
    rows[product] = sizes["rows_"]
    is_current = np.zeros(len(products.members), bool)
    is_current[product] = sizes["last_"] == sales.dates[-1]
    division = earlier and earlier.extended(products.group_of)
    if not (division and division.suits(rows, is_current)):
        division = Blocks.divide(products.group_of, rows, is_current)
    return coder, division, int(rows.sum())


def _sample(holidays: str | None, seed: int, sales: Sales) -> History:
    sizes = sales.counts("product").sort("product")
    sizes = sizes[np.random.default_rng(seed).permutation(len(sizes))]
    count = int(sizes["rows_"].cum_sum().search_sorted(int(SAMPLE_SHARE * blocks.BLOCK_ROWS))) + 1
    # One of them must reach the last period.
    chosen = sizes["product"][:count].append(sizes.filter(last_=sales.dates[-1])["product"][:1])
    rows = streamed(sales.rows.filter(pl.col("product").is_in(chosen.implode())))
    sample = replace(sales, rows=rows.lazy())
    _, history = Coder.of(sample, holidays, None).whole(sample)
    return history


def _spill_by_block(coder: Coder, division: Blocks, folder: Path, sales: Sales) -> list[Path]:
    spilled: list[Path] = []
    for arrays in map(coder.codes, batches(coder.needed(sales))):
        path = folder / f"{sales.dates[0]}-{len(spilled)}"
        spilled.append(spill(arrays, division.of(arrays), len(division), path))
    return spilled


def _prepare_block(
    coder: Coder, spilled: list[Path], folder: Path, number: int
) -> Covariates | None:
    """Write a block's history to `folder`. Return its covariates, or None if it has repeats."""
    result = coder.history(read_block(spilled, number))
    if result is None:
        return None
    covariates, history = result
    with replacing(folder / str(number)) as draft, draft.open("wb") as file:
        pickle.dump(history, file, pickle.HIGHEST_PROTOCOL)
    return covariates


def _loaded(history: History | Path) -> History:
    if isinstance(history, History):
        return history
    with history.open("rb") as file:
        return pickle.load(file)


def _run(task: Callable[[History, Any], Result], work: tuple[History | Path, Any]) -> Result:
    history, given = work
    result = task(_loaded(history), given)
    if isinstance(history, Path):
        release_memory()
    return result
