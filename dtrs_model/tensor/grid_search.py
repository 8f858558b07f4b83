"""Candidate settings compared by their RMSE on validation rows (section 3.3)."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import polars as pl

from dtrs_model.solver.fit import SolverSettings
from dtrs_model.tensor.columns import Columns

# The settings that a search may vary.
TUNED = ("rank", "penalty", "correlation")
# A candidate is first fitted to this loose tolerance, since most iterations go to the last digits.
ROUGH_TOL = 2e-3
# It is dropped if its RMSE is then above this multiple of the best. A lower multiple would save
# more time, but might drop a candidate that would have won.
DROP_RATIO = 1.1


class FittedTensor(Protocol):
    """What a fitted DTRS, BPTF and REM have in common."""

    @property
    def columns(self) -> Columns: ...

    @property
    def settings(self) -> Any: ...

    @property
    def diagnostics(self) -> dict[str, bool]:
        """What is known of how the fit went, such as whether it `converged`."""

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame: ...


Fit = TypeVar("Fit", bound=FittedTensor)


class GridSearch(Generic[Fit]):
    """Fits candidates one after another, and keeps the best.

    Args:
        fit: Fits the training rows under some settings, from a warm start or from None.
        validation: The rows on which to measure the RMSE.
        progress: Called with the number of candidates done.

    Attributes:
        candidates: For each so far, its settings, its `rmse` and its diagnostics.
        chosen: The index of the best among them.
        best: Its fit.
    """

    best: Fit

    def __init__(
        self,
        fit: Callable[[Any, Fit | None], Fit],
        validation: pl.DataFrame,
        progress: Callable[[int], None] = lambda done: None,
    ) -> None:
        self._fit = fit
        self._validation = validation
        self._progress = progress
        self.candidates: list[dict[str, Any]] = []
        self.chosen = 0

    def try_penalties(self, settings: Any, penalties: Iterable[float]) -> None:
        """Try `settings` at each penalty, or as they are if there is none to vary.

        The penalties go from low to high, and each fit starts from the one before. From high to low
        would not do, since a component that has collapsed never comes back.
        """
        path = []
        if hasattr(settings, "penalty"):
            path = [replace(settings, penalty=value) for value in sorted(map(float, penalties))]
        previous = None
        for candidate in path or [settings]:
            previous = self.try_settings(candidate, previous)

    def try_settings(self, settings: Any, start: Fit | None) -> Fit:
        """Fit one candidate, record it, and return its fit."""
        best_rmse = self.candidates[self.chosen]["rmse"] if self.candidates else np.inf
        dropped = False
        # BPTF has no tolerance, and so no rough fit.
        if isinstance(settings, SolverSettings):
            fitted = start = self._fit(replace(settings, tol=max(ROUGH_TOL, settings.tol)), start)
            rmse = self._rmse(fitted)
            dropped = bool(rmse > DROP_RATIO * best_rmse)
        if not dropped:
            fitted = self._fit(settings, start)
            rmse = self._rmse(fitted)

        if not self.candidates or rmse < best_rmse:
            self.best = fitted
            self.chosen = len(self.candidates)
        record = {name: value for name, value in asdict(settings).items() if name in TUNED}
        record |= {"rmse": rmse, "dropped": dropped} | fitted.diagnostics
        if dropped:
            record["converged"] = False
        self.candidates.append(record)
        self._progress(len(self.candidates))
        return fitted

    def table(self) -> pl.DataFrame:
        return candidate_table(self.candidates, self.chosen)

    def _rmse(self, fitted: Fit) -> float:
        rows = self._validation
        errors = fitted.predict(rows, [])["forecast"] - rows[fitted.columns.target]
        return float(np.sqrt(np.mean(errors.to_numpy() ** 2)))


def candidate_table(candidates: Iterable[dict[str, Any]], chosen: int) -> pl.DataFrame:
    """Return a row for each candidate, with a column that marks the one `chosen`."""
    return pl.DataFrame(list(candidates)).with_columns(chosen=pl.int_range(pl.len()) == chosen)
