"""Effects by the place in the year. `peaks.py` and `off_seasons.py` fit them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtrs_model.auto.parts.part import SEASON, Part
from dtrs_model.auto.yearly.grid import YearGrid
from dtrs_model.common.arrays import Floats, Ints, numbered
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


@stored("yearly_effects", "name", "grid", "effects", "least")
@dataclass(frozen=True)
class YearlyEffects(Part):
    """By grouping, the (groups, places) log `effects` of the groups that have any.

    A row whose effects add up to less than `least`, up or down, gets none.
    """

    name: str
    grid: YearGrid
    effects: tuple[tuple[Grouping, Floats], ...]
    least: float = 0.0

    needs_history = False
    by_series = True
    shown_as = SEASON

    def ratio(self, rows: Rows) -> Floats:
        periods, period = numbered(rows.period)
        place = self.grid.place(periods)[period]
        log_ratio = np.zeros(len(rows))
        for grouping, effects in self.effects:
            group = grouping.find(rows.codes)
            log_ratio += np.where(group == UNSEEN, 0, effects[group, place])
        return np.exp(log_ratio * (np.abs(log_ratio) >= self.least))

    def by_month(self, codes: dict[str, Ints], calendar: Calendar, origin: int) -> Floats:
        """Return the (12, rows) mean ratios in January to December of the year after `origin`."""
        periods = origin + 1 + np.arange(self.grid.places)
        month = np.round(calendar.in_months(periods)).astype(int) % YEAR
        weights = np.eye(YEAR)[month] / np.bincount(month)
        ratios = np.ones((YEAR, len(codes["store"])))
        for grouping, effects in self.effects:
            group = grouping.find(codes)
            means = np.exp(effects[:, self.grid.place(periods)]) @ weights
            ratios *= np.where(group == UNSEEN, 1, means[group].T)
        return ratios

    def larger_than(self, least: float) -> Self:
        """Keep only the peaks and dips that differ from usual sales by more than `least`."""
        kept = []
        for grouping, effects in self.effects:
            from_usual = effects - np.median(effects, axis=1, keepdims=True)
            # A peak may be shared among the groupings.
            groups = np.flatnonzero(np.abs(from_usual).max(axis=1) > least / 3)
            if len(groups):
                kept.append((grouping.only(groups), from_usual[groups]))
        return replace(self, effects=tuple(kept), least=least)
