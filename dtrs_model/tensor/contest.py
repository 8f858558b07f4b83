"""Candidate settings compared by their RMSE on held-out rows (paper, section 3.3)."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import polars as pl

from dtrs_model.solver.fit import SolverSettings
from dtrs_model.tensor.columns import Columns

TUNED = ("rank", "penalty", "correlation")
# A candidate is first fitted to this tolerance, and dropped if its RMSE is this far above the best.
ROUGH_TOL, DROP_MARGIN = 2e-3, 1.1


class Fitted(Protocol):
    @property
    def columns(self) -> Columns: ...

    @property
    def settings(self) -> Any: ...

    @property
    def outcome(self) -> dict[str, bool]:
        """What is known of how the fit went."""

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame: ...


Fit = TypeVar("Fit", bound=Fitted)


class Contest(Generic[Fit]):
    """The `trials` so far, and the `winner`, whose index among them is `chosen`."""

    winner: Fit

    def __init__(
        self,
        fit: Callable[[Any, Fit | None], Fit],
        rows: pl.DataFrame,
        progress: Callable[[int], None] = lambda done: None,
    ) -> None:
        self.fit, self.rows, self.progress = fit, rows, progress
        self.trials: list[dict[str, Any]] = []
        self.chosen = 0

    def walk(self, settings: Any, penalties: Iterable[float]) -> None:
        """Go up the `penalties`, every fit starting from the one before.

        A walk down would not do, since a component that has collapsed never comes back.
        """
        grid = sorted(map(float, penalties)) if hasattr(settings, "penalty") else []
        previous = None
        for candidate in [replace(settings, penalty=each) for each in grid] or [settings]:
            previous = self.attempt(candidate, previous)

    def attempt(self, settings: Any, start: Fit | None) -> Fit:
        least, dropped = self.trials[self.chosen]["rmse"] if self.trials else np.inf, False
        if isinstance(settings, SolverSettings):
            start = self.fit(replace(settings, tol=max(ROUGH_TOL, settings.tol)), start)
            dropped = bool((rmse := self._error(start)) > DROP_MARGIN * least)
        fitted = start if start and dropped else self.fit(settings, start)
        rmse = rmse if dropped else self._error(fitted)
        if not self.trials or rmse < least:
            self.winner, self.chosen = fitted, len(self.trials)
        tried = {name: value for name, value in asdict(settings).items() if name in TUNED}
        outcome = fitted.outcome | ({"converged": False} if dropped else {})
        self.trials.append(tried | {"rmse": rmse, "dropped": dropped} | outcome)
        self.progress(len(self.trials))
        return fitted

    def table(self) -> pl.DataFrame:
        return trial_table(self.trials, self.chosen)

    def _error(self, fitted: Fit) -> float:
        errors = fitted.predict(self.rows, [])["forecast"] - self.rows[fitted.columns.target]
        return float(np.sqrt(np.mean(errors.to_numpy() ** 2)))


def trial_table(trials: Iterable[dict[str, Any]], chosen: int) -> pl.DataFrame:
    return pl.DataFrame(list(trials)).with_columns(chosen=pl.int_range(pl.len()) == chosen)
