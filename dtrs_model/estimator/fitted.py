"""A fitted DTRS: from a table to parameters, and from parameters to predictions."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.arrays import Floats, Ints, spans
from dtrs_model.errors import InputError
from dtrs_model.estimator.columns import Columns
from dtrs_model.estimator.timeline import Periods, Timeline
from dtrs_model.levels import bound_names
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.cells import sort_into_cells
from dtrs_model.solver.covariance import clock_ticks
from dtrs_model.solver.fit import Solution, SolverSettings, solve
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.sandwich import sandwich_covariance
from dtrs_model.solver.splines import Spline
from dtrs_model.solver.terms import Term, Terms, design_rows
from dtrs_model.tables import refuse_blanks, refuse_non_numbers, refuse_repeats, to_arrays, value_of

CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class FittedDTRS:
    """Everything that prediction needs. `sandwich` is the covariance of (alpha, beta)."""

    columns: Columns
    settings: SolverSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    solution: Solution
    sandwich: Floats

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return `forecast` by equation (2), bounds by (10) and (11), and the two flags."""
        refuse_blanks(rows, self.columns.keys)
        codes = {mode.name: mode.encode(rows) for mode in self.modes}
        times, time_group, unseen_time = self.timeline.encode(rows, self.columns)
        members, groups = (
            np.column_stack([codes[mode.name][side] for mode in factored(self.modes)])
            for side in (0, 1)
        )
        forecast, spread = self._moments(members, groups, times, time_group, bool(levels))
        results: dict[str, Any] = {"forecast": forecast}
        for level in levels:
            margin = NormalDist().inv_cdf(0.5 + level / 200) * spread
            lower, upper = bound_names(level)
            results |= {lower: forecast - margin, upper: forecast + margin}
        new = np.array(list(codes.values())) == UNSEEN
        flags = {"cold_start": new[:, 0].any(0), "unseen_group": new[:, 1].any(0) | unseen_time}
        return pl.DataFrame(results | flags)

    def _moments(
        self, members: Ints, groups: Ints, times: Floats, time_group: Ints, with_spread: bool
    ) -> tuple[Floats, Floats]:
        """Return each row's prediction and the standard deviation of its error."""
        terms = self._terms_with_fallbacks()
        forecast, variance = np.zeros(len(times)), np.zeros(len(times))
        for chunk in spans(len(times), CHUNK_ROWS) if len(times) else []:
            bases = self.timeline.bases(times[chunk], time_group[chunk])
            loadings = [terms[0].loadings(members[chunk]), terms[1].loadings(groups[chunk])]
            for term, basis, loading in zip(terms, bases, loadings, strict=True):
                forecast[chunk] += np.einsum("ij,ij->i", basis @ term.coefficients, loading)
            if with_spread:
                design = np.hstack(list(map(design_rows, bases, loadings)))
                variance[chunk] = np.einsum("ij,ij->i", design @ self.sandwich, design)
        return forecast, np.sqrt(np.maximum(variance, 0) + self.solution.mean_squared_error)

    def _terms_with_fallbacks(self) -> Terms:
        """Append the row that `UNSEEN` picks: p = 0, and the mean q of the mode's members."""
        individual, subgroup = self.solution.terms
        own = tuple(np.vstack([p, np.zeros(individual.rank)]) for p in individual.factors)
        shared = tuple(
            np.vstack([q, q[mode.group_of].mean(axis=0)])
            for q, mode in zip(subgroup.factors, factored(self.modes), strict=True)
        )
        return Term(own, individual.coefficients), Term(shared, subgroup.coefficients)


@dataclass(frozen=True)
class Training:
    """A training table, encoded once for any number of fits."""

    columns: Columns
    modes: tuple[Mode, ...]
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

        *members, period, target = to_arrays(
            rows.select(*columns.keys, columns.target), convert
        ).values()
        cells = sort_into_cells(members, period, target)
        if cells.has_repeats:
            refuse_repeats(rows, columns.keys)
        timeline = periods.timeline(spline, len(cells), span)
        groups = tuple(mode.group_of for mode in factored(modes))
        bases = timeline.bases(periods.times, periods.group_of)
        problem = Problem(cells, groups, clock_ticks(periods.times), bases)
        return cls(columns, modes, timeline, problem)

    def fit(self, settings: SolverSettings, n_jobs: int) -> FittedDTRS:
        solution = solve(self.problem, settings, n_jobs)
        objective = Objective(self.problem, solution.covariance, n_jobs)
        sandwich = sandwich_covariance(objective, solution.terms, settings.penalty)
        return FittedDTRS(self.columns, settings, self.modes, self.timeline, solution, sandwich)


def factored(modes: tuple[Mode, ...]) -> list[Mode]:
    """Leave out modes with a single member, which would add only a scale to penalise."""
    return [mode for mode in modes if len(mode.members) > 1] or [modes[0]]
