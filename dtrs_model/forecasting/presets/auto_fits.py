"""The fit of `auto` to each block of the training data, on threads or a cluster."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtrs_model.auto.blocks import BlockModels
from dtrs_model.auto.fitting import MONTHS_KEPT, fit_model
from dtrs_model.auto.intervals import ForecastErrors
from dtrs_model.auto.model import AutoModel
from dtrs_model.auto.parts.rivals import with_rivals
from dtrs_model.auto.series_deciles import SeriesDeciles
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.support import Support
from dtrs_model.auto.validation import calibration_errors, fold_of_earlier, sample_by_kind
from dtrs_model.common.arrays import Floats
from dtrs_model.features.covariates import unplanned
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import Layout


@dataclass(frozen=True)
class EarlierModel:
    """The `model` that is being updated, its last period, and its submodels' `shares`.

    If the products have been `divided_anew`, it is the whole model, and no block starts from it.
    """

    model: AutoModel | BlockModels
    origin: int
    shares: Floats
    divided_anew: bool = False


class Refit(NamedTuple):
    """A `model`, its `support` and `deciles`, and in an update the earlier one's `new_errors`."""

    model: AutoModel | BlockModels
    support: Support
    deciles: SeriesDeciles | None
    new_errors: ForecastErrors | None


def fit_blocks(
    data: TrainingData,
    settings: AutoSettings,
    with_trees: bool,
    earlier: EarlierModel | None = None,
) -> Refit:
    """Fit a model to each block of `data`, or one to the whole if it has no blocks."""
    blocks = data.coded.blocks
    seed = data.runtime.seed
    task = _BlockTask(
        layout=data.sales.layout,
        settings=settings,
        region=data.settings.holidays,
        seed=seed,
        # Several blocks keep the threads busy by themselves.
        threads=1 if blocks and len(blocks) > 1 else data.runtime.threads,
        tree_horizon=data.settings.horizon if with_trees else None,
        blocks=blocks,
    )
    results = data.map(task, _earlier_by_block(earlier, blocks))
    if blocks is None:
        return results[0]
    models, supports, deciles, errors = zip(*results, strict=True)
    samples = [sample for sample in errors if sample is not None]
    new_errors = None
    if samples:
        pooled = ForecastErrors.pooled(samples)
        new_errors = sample_by_kind(pooled, settings.validation.kept_rows, seed)
    all_deciles = SeriesDeciles.joined(list(deciles)) if all(deciles) else None
    support = Support.joined(list(supports))
    return Refit(BlockModels(blocks, models), support, all_deciles, new_errors)


def _earlier_by_block(earlier: EarlierModel | None, blocks: Blocks | None) -> list[EarlierModel]:
    """Give each block its own earlier model, if every product is still in the same block."""
    if earlier is None:
        return []
    if blocks is None:
        return [earlier]
    model = earlier.model
    if isinstance(model, BlockModels) and len(blocks) == len(model.models):
        old_block = model.blocks.block
        if np.all(blocks.block[: len(old_block)] == old_block):
            return [replace(earlier, model=of_block) for of_block in model.models]
    return [replace(earlier, divided_anew=True)] * len(blocks)


@dataclass(frozen=True)
class _BlockTask:
    """The fit of one block, with all that a worker must be sent for it."""

    layout: Layout
    settings: AutoSettings
    region: str | None
    seed: int
    threads: int
    tree_horizon: int | None
    blocks: Blocks | None

    def __call__(self, history: History, earlier: EarlierModel | None) -> Refit:
        support = Support.learn(history.last(MONTHS_KEPT))
        in_block_codes = self.blocks.within(history) if self.blocks else history
        new_errors = None
        start = None
        if earlier and earlier.divided_anew:
            new_errors = self._new_errors(earlier, history)
        elif earlier:
            new_errors = self._new_errors(earlier, in_block_codes)
            assert isinstance(earlier.model, AutoModel)
            start = earlier.model
        result = fit_model(
            in_block_codes,
            self.layout,
            self.settings,
            region=self.region,
            seed=self.seed,
            threads=self.threads,
            tree_horizon=self.tree_horizon,
            earlier=start,
        )
        return Refit(result.model, support, self._deciles(result.model, history), new_errors)

    def _deciles(self, model: AutoModel, history: History) -> SeriesDeciles | None:
        """Return None where offers run side by side, since a row is then part of its series."""
        recent = history.last(YEAR)
        if recent.has_offers_side_by_side:
            return None
        rows = with_rivals(model.parts, self.blocks.within(recent) if self.blocks else recent)
        with_plan = without_plan = rows.map_chunks(model.pattern)
        if self.layout.covariates:
            without_plan = unplanned(rows).map_chunks(model.pattern)
        return SeriesDeciles.learn(recent, with_plan, without_plan)

    def _new_errors(self, earlier: EarlierModel, history: History) -> ForecastErrors | None:
        """Return the errors of the `earlier` model on the periods that it had not seen."""
        validation = self.settings.validation
        # Only a sample of all blocks' errors is kept, so more need not be forecast.
        most_rows = validation.kept_rows if self.blocks else validation.scored_rows
        fold = fold_of_earlier(
            earlier.model, earlier.origin, history, self.settings, most_rows, self.seed
        )
        if fold is None:
            return None
        return calibration_errors([fold], earlier.shares, validation.kept_rows, self.seed)
