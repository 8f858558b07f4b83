"""A training table as a problem for the solver, and the fits to it."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.common.arrays import sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.spill import Arrays, read_block, spill
from dtrs_model.common.tables import (
    batches,
    refuse_blanks,
    refuse_non_numbers,
    refuse_repeats,
    streamed,
    to_arrays,
    value_of,
)
from dtrs_model.common.workers import scratch
from dtrs_model.panel import blocks
from dtrs_model.panel.modes import Mode, encode
from dtrs_model.solver.cells import CellFiles, Cells, sort_into_cells
from dtrs_model.solver.covariance import WorkingCovariance, clock_ticks
from dtrs_model.solver.fit import SolverSettings, solve
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.sandwich import sandwich_covariance
from dtrs_model.solver.splines import Spline
from dtrs_model.solver.start import sweep
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.request import factored
from dtrs_model.tensor.timeline import Periods, Timeline


@dataclass(frozen=True)
class Training:
    """A training table, encoded once for any number of fits."""

    columns: Columns
    modes: tuple[Mode, ...]
    periods: Periods
    timeline: Timeline
    problem: Problem

    @classmethod
    def encode(
        cls, rows: pl.LazyFrame, columns: Columns, spline: Spline, span: tuple[Any, Any] | None
    ) -> "Training":
        if not value_of(rows, pl.len()):
            raise InputError("The training table has no rows.")
        refuse_blanks(rows, [*columns.keys, *columns.labels])
        refuse_non_numbers(rows, columns.target)
        modes = tuple(Mode.learn(rows, name, label) for name, label in columns.modes.items())
        periods = Periods.learn(rows, columns)

        def convert(batch: pl.DataFrame) -> dict[str, np.ndarray]:
            members = {mode.name: mode.encode(batch)[0] for mode in factored(modes)}
            target = batch[columns.target].cast(pl.Float64).to_numpy()
            period = periods.encode(batch[columns.time])
            return members | {columns.time: period, columns.target: target}

        needed = rows.select(*columns.keys, columns.target)
        cells: Cells | CellFiles
        if periods.rows.sum() > blocks.LARGE_ROWS:
            largest = max(factored(modes), key=lambda mode: len(mode.members))
            cells = CellFiles(_by_blocks(needed, convert, largest))
        else:
            cells = _sorted(to_arrays(needed, convert))
        if cells.has_repeats:
            refuse_repeats(rows, columns.keys)
        timeline = periods.timeline(spline, len(cells), span)
        groups = tuple(mode.group_of for mode in factored(modes))
        bases = timeline.bases(periods.times, periods.group_of)
        problem = Problem(cells, groups, clock_ticks(periods.times), bases)
        return cls(columns, modes, periods, timeline, problem)

    def fit(
        self, settings: SolverSettings, threads: int, earlier: FittedDTRS | None = None
    ) -> FittedDTRS:
        """Solve, starting from an `earlier` fit of the same rank where there is a usable one."""
        start = self._start_from(earlier, settings.penalty, threads) if earlier else None
        solution = solve(self.problem, settings, threads, start)
        return FittedDTRS(self.columns, settings, self.modes, self.timeline, solution)

    def with_sandwich(
        self, fitted: FittedDTRS, threads: int, with_bias: bool = False
    ) -> FittedDTRS:
        objective = Objective(self.problem, fitted.solution.covariance, threads)
        point = (fitted.solution.terms, fitted.settings.penalty)
        return replace(fitted, sandwich=sandwich_covariance(objective, *point, with_bias))

    def _start_from(self, earlier: FittedDTRS, penalty: float, threads: int) -> Terms | None:
        """Carry a fit to other rows over: factors by their names, and trends by least squares."""
        if earlier.timeline is self.timeline:
            return earlier.solution.terms
        old, new = factored(earlier.modes), factored(self.modes)
        if earlier.solution.collapsed or [m.name for m in old] != [m.name for m in new]:
            return None
        seasons = encode(pl.Series(self.periods.groups), earlier.timeline.groups)
        bases = earlier.timeline.bases(self.periods.times, seasons[self.periods.group_of])

        def carried(which: int, names: str) -> Term:
            term = earlier.terms_with_fallbacks()[which]
            factors = tuple(
                values[encode(pl.Series(getattr(now, names)), getattr(then, names))]
                for values, then, now in zip(term.factors, old, new, strict=True)
            )
            trends = bases[which] @ term.coefficients
            return Term(factors, np.linalg.lstsq(self.problem.bases[which], trends, rcond=1e-6)[0])

        terms = (carried(INDIVIDUAL, "members"), carried(SUBGROUP, "groups"))
        # New members and months are far off. One sweep settles them, before the variance is taken.
        plain = Objective(self.problem, WorkingCovariance(), threads)
        for which in (INDIVIDUAL, SUBGROUP):
            terms = sweep(plain, terms, which, penalty)
        return terms


def _sorted(arrays: Arrays) -> Cells:
    *members, period, target = arrays.values()
    return sort_into_cells(members, period, target)


def _by_blocks(
    rows: pl.LazyFrame, convert: Callable[[pl.DataFrame], Arrays], mode: Mode
) -> Iterator[Cells]:
    """Yield the cells of one run of the members of `mode` at a time."""
    counts = streamed(rows.group_by(mode.name).agg(rows_=pl.len()))
    sizes = sum_by(mode.encode(counts)[0], counts["rows_"].to_numpy())
    numbers, block = np.unique((sizes.cumsum() - sizes) // blocks.BLOCK_ROWS, return_inverse=True)
    folder = scratch()
    try:
        spilled = [
            spill(arrays, block[arrays[mode.name]], len(numbers), folder / str(n))
            for n, arrays in enumerate(map(convert, batches(rows)))
        ]
        for number in range(len(numbers)):
            yield _sorted(read_block(spilled, number))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
