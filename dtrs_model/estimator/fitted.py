"""A fitted DTRS: from parameters to predictions."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.arrays import Floats, Ints, spans
from dtrs_model.estimator.columns import Columns
from dtrs_model.estimator.timeline import Timeline
from dtrs_model.levels import bound_names
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.fit import Solution, SolverSettings
from dtrs_model.solver.terms import Term, Terms, design_rows
from dtrs_model.tables import refuse_blanks

CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class FittedDTRS:
    """Everything that prediction needs. Bounds need `sandwich`, the covariance of gamma."""

    columns: Columns
    settings: SolverSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    solution: Solution
    sandwich: Floats | None = None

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
        terms = self.terms_with_fallbacks()
        forecast, variance = np.zeros(len(times)), np.zeros(len(times))
        for chunk in spans(len(times), CHUNK_ROWS) if len(times) else []:
            bases = self.timeline.bases(times[chunk], time_group[chunk])
            loadings = [terms[0].loadings(members[chunk]), terms[1].loadings(groups[chunk])]
            for term, basis, loading in zip(terms, bases, loadings, strict=True):
                forecast[chunk] += np.einsum("ij,ij->i", basis @ term.coefficients, loading)
            if with_spread:
                assert self.sandwich is not None
                design = np.hstack(list(map(design_rows, bases, loadings)))
                variance[chunk] = np.einsum("ij,ij->i", design @ self.sandwich, design)
        return forecast, np.sqrt(np.maximum(variance, 0) + self.solution.mean_squared_error)

    def terms_with_fallbacks(self) -> Terms:
        """Append the row that `UNSEEN` picks: p = 0, and the mean q of the mode's members."""
        individual, subgroup = self.solution.terms
        own = tuple(np.vstack([p, np.zeros(individual.rank)]) for p in individual.factors)
        shared = tuple(
            np.vstack([q, q[mode.group_of].mean(axis=0)])
            for q, mode in zip(subgroup.factors, factored(self.modes), strict=True)
        )
        return Term(own, individual.coefficients), Term(shared, subgroup.coefficients)


def factored(modes: tuple[Mode, ...]) -> list[Mode]:
    """Leave out modes with a single member, which would add only a scale to penalise."""
    return [mode for mode in modes if len(mode.members) > 1] or [modes[0]]
