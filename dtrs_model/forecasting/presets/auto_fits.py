"""The fit of `auto` to each block of the training data, on threads or a cluster."""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.blocks import BlockModels
from dtrs_model.auto.cleaning.outliers import outlying_rows
from dtrs_model.auto.fitting import MONTHS_KEPT, fit_model
from dtrs_model.auto.intervals import ForecastErrors
from dtrs_model.auto.model import AutoModel
from dtrs_model.auto.parts.part import Boosting
from dtrs_model.auto.support import Support
from dtrs_model.auto.validation import KEPT_ROWS, bounded, kept_errors, trial_of
from dtrs_model.common.arrays import Floats
from dtrs_model.common.workers import Effort
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import Layout


@dataclass(frozen=True)
class Earlier:
    """The `model` that is being updated, its last period, and its submodels' `shares`.

    If the products have been `divided_anew`, it is the whole model, and no block starts from it.
    """

    model: AutoModel | BlockModels
    origin: int
    shares: Floats
    divided_anew: bool = False


def fit_blocks(
    data: TrainingData, trees: Boosting | None, earlier: Earlier | None = None
) -> tuple[AutoModel | BlockModels, Support, ForecastErrors | None]:
    """Return the model, its support, and the errors of an `earlier` one on the new periods."""
    blocks, effort = data.coded.blocks, data.effort
    own = Effort(effort.seed) if blocks and len(blocks) > 1 else effort
    task = _BlockFit(data.sales.layout, own, trees, data.settings.cleaning, blocks)
    found = data.map(task, _by_block(earlier, blocks))
    if blocks is None:
        return found[0]
    models, supports, errors = zip(*found, strict=True)
    new = [each for each in errors if each is not None]
    pooled = bounded(new, effort.seed) if new else None
    return BlockModels(blocks, models), Support.joined(list(supports)), pooled


def _by_block(earlier: Earlier | None, blocks: Blocks | None) -> list[Earlier]:
    if earlier is None or blocks is None:
        return [earlier] if earlier else []
    model = earlier.model
    if isinstance(model, BlockModels) and len(blocks) == len(model.models):
        known = model.blocks.block
        if np.all(blocks.block[: len(known)] == known):
            return [replace(earlier, model=each) for each in model.models]
    return [replace(earlier, divided_anew=True)] * len(blocks)


@dataclass(frozen=True)
class _BlockFit:
    layout: Layout
    effort: Effort
    trees: Boosting | None
    cleaning: bool
    blocks: Blocks | None

    def __call__(
        self, history: History, earlier: Earlier | None
    ) -> tuple[AutoModel, Support, ForecastErrors | None]:
        support, errors, start = Support.learn(history.last(MONTHS_KEPT)), None, None
        own = self.blocks.within(history) if self.blocks else history
        if earlier:
            errors = self._errors(earlier, history if earlier.divided_anew else own)
            start = None if earlier.divided_anew else earlier.model
        assert not isinstance(start, BlockModels)
        model = fit_model(own, self.layout, self.effort, start, self.trees, self.cleaning)[0]
        return model, support, errors

    def _errors(self, earlier: Earlier, history: History) -> ForecastErrors | None:
        is_new = history.period > earlier.origin
        new = np.flatnonzero(is_new & ~outlying_rows(history) if self.cleaning else is_new)
        if not len(new):
            return None
        # Only a sample of all blocks' errors is kept.
        new = new[:: len(new) // KEPT_ROWS + 1] if self.blocks else new
        trial = trial_of(earlier.model, history[new], earlier.origin)
        return kept_errors([trial], earlier.shares, self.effort.seed)
