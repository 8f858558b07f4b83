"""A training table as a problem for the solver, and the fits to it."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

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
from dtrs_model.solver.cells import CellFiles, ObservedCells, sort_into_cells
from dtrs_model.solver.covariance import WorkingCovariance, clock_ticks
from dtrs_model.solver.fit import SolverSettings, solve
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.sandwich import sandwich_covariance
from dtrs_model.solver.splines import Spline
from dtrs_model.solver.start import sweep
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.request import factored_modes
from dtrs_model.tensor.timeline import Timeline, TimeRange, TrainingTimes

# An earlier fit's trends are refitted without the basis's singular values below this share of the
# largest. Those are combinations of splines that the training times cannot tell apart.
WARM_START_RCOND = 1e-6


@dataclass(frozen=True)
class Training:
    """A training table, encoded once for any number of fits."""

    columns: Columns
    modes: tuple[Mode, ...]
    periods: TrainingTimes
    timeline: Timeline
    problem: Problem

    @classmethod
    def encode(
        cls, rows: pl.LazyFrame, columns: Columns, spline: Spline, time_range: TimeRange | None
    ) -> "Training":
        """Check the rows, give codes to their members and times, and sort them into cells."""
        if not value_of(rows, pl.len()):
            raise InputError("The training table has no rows.")
        refuse_blanks(rows, [*columns.keys, *columns.labels])
        refuse_non_numbers(rows, columns.target)
        modes = tuple(Mode.learn(rows, name, label) for name, label in columns.modes.items())
        periods = TrainingTimes.learn(rows, columns)

        def to_codes(batch: pl.DataFrame) -> Arrays:
            members = {mode.name: mode.encode(batch)[0] for mode in factored_modes(modes)}
            target = batch[columns.target].cast(pl.Float64).to_numpy()
            period = periods.encode(batch[columns.time])
            return members | {columns.time: period, columns.target: target}

        needed = rows.select(*columns.keys, columns.target)
        cells: ObservedCells | CellFiles
        if periods.rows.sum() > blocks.LARGE_ROWS:
            largest = max(factored_modes(modes), key=lambda mode: len(mode.members))
            cells = CellFiles(_cells_by_block(needed, to_codes, largest))
        else:
            cells = _to_cells(to_arrays(needed, to_codes))
        if cells.has_repeats:
            refuse_repeats(rows, columns.keys)
        timeline = periods.timeline(spline, len(cells), time_range)
        groups = tuple(mode.group_of for mode in factored_modes(modes))
        bases = timeline.bases(periods.times, periods.group_of)
        problem = Problem(cells, groups, clock_ticks(periods.times), bases)
        return cls(columns, modes, periods, timeline, problem)

    def fit(
        self, settings: SolverSettings, threads: int, earlier: FittedDTRS | None = None
    ) -> FittedDTRS:
        """Solve, starting from an `earlier` fit of the same rank where there is a usable one."""
        start = self._warm_start(earlier, settings.penalty, threads) if earlier else None
        solution = solve(self.problem, settings, threads, start)
        return FittedDTRS(self.columns, settings, self.modes, self.timeline, solution)

    def with_sandwich(
        self, fitted: FittedDTRS, threads: int, with_bias: bool = False
    ) -> FittedDTRS:
        """Add the sandwich covariance, which intervals need, to a fit of these rows."""
        objective = Objective(self.problem, fitted.solution.covariance, threads)
        terms = fitted.solution.terms
        sandwich = sandwich_covariance(objective, terms, fitted.settings.penalty, with_bias)
        return replace(fitted, sandwich=sandwich)

    def _warm_start(self, earlier: FittedDTRS, penalty: float, threads: int) -> Terms | None:
        """Turn an `earlier` fit, perhaps of other rows, into a start. Return None if it is no use.

        Factors are matched by the names of their members and subgroups. The spline coefficients are
        those that come nearest to the earlier trends, by least squares.
        """
        if earlier.timeline is self.timeline:
            return earlier.solution.terms
        old_modes = factored_modes(earlier.modes)
        new_modes = factored_modes(self.modes)
        same_modes = [mode.name for mode in old_modes] == [mode.name for mode in new_modes]
        if earlier.solution.collapsed or not same_modes:
            return None
        old_terms = earlier.terms_with_fallbacks()
        old_groups = encode(pl.Series(self.periods.groups), earlier.timeline.groups)
        old_bases = earlier.timeline.bases(self.periods.times, old_groups[self.periods.group_of])

        def carry_over(which: int) -> Term:
            def names(mode: Mode) -> tuple[str, ...]:
                return mode.members if which == INDIVIDUAL else mode.groups

            factors = tuple(
                values[encode(pl.Series(names(new)), names(old))]
                for values, old, new in zip(
                    old_terms[which].factors, old_modes, new_modes, strict=True
                )
            )
            trends = old_bases[which] @ old_terms[which].coefficients
            basis = self.problem.bases[which]
            return Term(factors, np.linalg.lstsq(basis, trends, rcond=WARM_START_RCOND)[0])

        terms = (carry_over(INDIVIDUAL), carry_over(SUBGROUP))
        # New members and times are far off, and would inflate the first estimate of the variance.
        least_squares = Objective(self.problem, WorkingCovariance(), threads)
        for which in (INDIVIDUAL, SUBGROUP):
            terms = sweep(least_squares, terms, which, penalty)
        return terms


def _to_cells(arrays: Arrays) -> ObservedCells:
    """Sort coded rows, whose columns are each mode's members, the period and the target."""
    *members, period, target = arrays.values()
    return sort_into_cells(members, period, target)


def _cells_by_block(
    rows: pl.LazyFrame, to_codes: Callable[[pl.DataFrame], Arrays], mode: Mode
) -> Iterator[ObservedCells]:
    """Yield the cells in blocks of about `BLOCK_ROWS` rows, each a run of `mode`'s members."""
    counts = streamed(rows.group_by(mode.name).agg(rows_=pl.len()))
    member_rows = sum_by(mode.encode(counts)[0], counts["rows_"].to_numpy())
    rows_before = member_rows.cumsum() - member_rows
    numbers, block_of_member = np.unique(rows_before // blocks.BLOCK_ROWS, return_inverse=True)
    folder = scratch()
    try:
        spilled = [
            spill(arrays, block_of_member[arrays[mode.name]], len(numbers), folder / str(n))
            for n, arrays in enumerate(map(to_codes, batches(rows)))
        ]
        for number in range(len(numbers)):
            yield _to_cells(read_block(spilled, number))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
