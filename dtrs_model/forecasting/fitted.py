"""A fitted forecaster: its forecasts, and what it knows of its stores, products and promotions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Ints, spans
from dtrs_model.common.errors import InputError
from dtrs_model.common.workers import on_threads
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.forecasting.auto import FittedAuto
from dtrs_model.forecasting.exposures import Exposures
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.paper import predict_paper
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import NO_PROMOTION, Layout
from dtrs_model.panel.links import Links
from dtrs_model.panel.modes import Mode
from dtrs_model.panel.track_record import TrackRecord

CHUNK_ROWS = 50_000


@dataclass(frozen=True)
class FittedForecaster:
    """What a model file holds. Those before format 3 have no `record`."""

    settings: ForecasterSettings
    layout: Layout
    modes: tuple[Mode, ...]
    tuning: Tuning
    model: FittedAuto | FittedDTRS
    offers: Offers
    exposures: Exposures | None
    from_pandas: bool
    record: TrackRecord | None = None

    def predict(self, plan: pl.DataFrame, levels: list[float], threads: int) -> pl.DataFrame:
        """Return the results alone, for a plan that has been read."""
        chunks = [plan[chunk] for chunk in spans(len(plan), CHUNK_ROWS)]
        return pl.concat(on_threads(partial(self._predict, levels=levels), chunks, threads))

    def _predict(self, plan: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        if isinstance(self.model, FittedDTRS):
            return predict_paper(self.model, plan, levels)
        # Exposure means something only to a model that was trained with it.
        rows = Rows.encode(
            plan if self.exposures else plan.drop("exposure", strict=False), self.modes
        )
        if self.exposures and "exposure" not in plan.columns:
            rows = replace(rows, exposure=self.exposures.of(rows))
        unseen = np.zeros(len(rows), dtype=bool)
        for label in self.layout.labels:
            unseen |= rows.codes[label] == UNSEEN
        return self.model.predict(rows, levels).with_columns(unseen_group=unseen)

    @property
    def has_exposure(self) -> bool:
        """Whether a forecast depends on how long its offer runs."""
        return self.exposures is not None and self.settings.preset == "auto"

    def with_exposure(self, plan: pl.DataFrame) -> pl.DataFrame:
        """Add the exposure that forecasts assume, where it counts and the plan has none."""
        if self.exposures is None or not self.has_exposure or "exposure" in plan.columns:
            return plan
        return plan.with_columns(exposure=self.exposures.of(Rows.encode(plan, self.modes)))

    def mode(self, name: str) -> Mode:
        return self.modes[self.layout.ids.index(name)]

    @property
    def spellings(self) -> dict[str, tuple[str, ...]]:
        """The known values of each id and label column."""
        labels = {mode.label: mode.groups for mode in self.modes if mode.label}
        return {mode.name: mode.members for mode in self.modes} | labels

    def named(self, codes: dict[str, Ints]) -> pl.DataFrame:
        """Return the ids of known members, from their codes."""
        return pl.DataFrame({mode.name: mode.ids[codes[mode.name]] for mode in self.modes})

    def coded(self, codes: dict[str, Ints], month: int, exposure: float) -> Rows:
        """Return known members as rows of one month."""
        labels = {m.label: m.group_of[codes[m.name]] for m in self.modes if m.label}
        count = len(codes["store"])
        return Rows(codes | labels, np.full(count, month), np.full(count, exposure, np.float32))

    def shares(self) -> dict[tuple[str, ...], float]:
        """Return how far rows' errors correlate by each thing that they have in common."""
        source = self.model if isinstance(self.model, FittedAuto) else self.tuning
        return Links.pooled([source.links]).shares()

    @property
    def track_record(self) -> TrackRecord:
        if self.record is None:
            raise InputError(
                "This model is from a dtrs that kept no record of what each store sold. Fit it "
                "again, or use `dtrs run`."
            )
        return self.record

    def promotion_months(self) -> Ints:
        """Return each promotion's months with a sale, summed over stores and products."""
        record, count = self.track_record, len(self.mode("promotion").members)
        return np.bincount(record.offers.codes()["promotion"], record.months(), count).astype(int)

    def regular_promotion(self, name: str | None) -> int:
        """Return the code of no promotion: `name`, or else `none`, or else the longest-running."""
        mode = self.mode("promotion")
        if name is None and NO_PROMOTION not in mode.members:
            months = self.promotion_months()
            weeks = self.exposures.of_promotions(np.arange(len(months))) if self.exposures else 1
            return int(np.argmax(months * weeks))
        return mode.code_of(name or NO_PROMOTION)
