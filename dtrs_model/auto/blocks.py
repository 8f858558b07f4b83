"""The `auto` model of a large panel: a whole model for each block of products.

A block has millions of rows, which is plenty for the effects of stores, promotions and seasons.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.model import AutoModel
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


@stored("block_models", "blocks", "models")
@dataclass(frozen=True)
class BlockModels:
    """It answers as an `AutoModel` does. Each of `models` knows its products by their places."""

    blocks: Blocks
    models: tuple[AutoModel, ...]

    def forecasts(self, rows: Rows, without: Collection[str] = ()) -> tuple[Floats, Ints]:
        forecasts = np.empty((len(rows), len(self.models[0].submodels)))
        kind = np.empty(len(rows), int)
        for model, which, own in self._divided(rows):
            forecasts[which], kind[which] = model.forecasts(own, without)
        return forecasts, kind

    def on_sale(self, rows: Rows) -> Floats:
        return self._each(AutoModel.on_sale, rows)

    def usual_error(self, rows: Rows) -> Floats:
        return self._each(AutoModel.usual_error, rows)

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        """A row and its `other` are of one product."""
        variance = np.empty(len(rows))
        for model, which, own in self._divided(rows):
            variance[which] = model.variance_between(own, which.searchsorted(other[which]))
        return variance

    def explain(self, rows: Rows, regular: Rows, shares: Floats) -> dict[str, Floats]:
        found = [
            (which, model.explain(own, self.blocks.within(regular[which]), shares))
            for model, which, own in self._divided(rows)
        ]
        fullest = sorted((steps for _, steps in found), key=len, reverse=True)
        steps, so_far = dict[str, Floats](), np.empty(len(rows))
        for name in dict.fromkeys(name for each in fullest for name in each):
            # A block without this factor stays as it was.
            steps[name] = so_far = so_far.copy()
            for which, own_steps in found:
                so_far[which] = own_steps.get(name, so_far[which])
        return steps

    def seasons(self, category_of: Ints) -> Floats:
        seasons = np.ones((category_of.max() + 1, YEAR))
        for number, model in enumerate(self.models):
            own = model.seasons(category_of[self.blocks.products(number)])
            chosen = np.flatnonzero(self.blocks.of_category[: len(own)] == number)
            seasons[chosen] = own[chosen]
        return seasons

    @property
    def set_aside(self) -> SetAside | None:
        records = (
            replace(record, product=self.blocks.products(number)[record.product])
            for number, model in enumerate(self.models)
            if (record := model.set_aside)
        )
        return SetAside.joined(tuple(records))

    def _each(self, function: Callable[[AutoModel, Rows], Floats], rows: Rows) -> Floats:
        result = np.empty(len(rows))
        for model, which, own in self._divided(rows):
            result[which] = function(model, own)
        return result

    def _divided(self, rows: Rows) -> Iterator[tuple[AutoModel, Ints, Rows]]:
        """Yield each model that some of `rows` belong to, their places, and those rows."""
        block = self.blocks.of(rows.codes).astype(np.uint16)
        order, ends = np.argsort(block, kind="stable"), np.bincount(block).cumsum()
        ordered = self.blocks.within(rows[order])
        for model, first, end in zip(self.models, [0, *ends], ends, strict=False):
            if end > first:
                yield model, order[first:end], ordered[first:end]
