"""The `auto` model of a large panel: a whole model for each block of products.

A block has millions of rows, which is plenty for the effects of stores, promotions and seasons.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, starmap

import numpy as np

from dtrs_model.auto.model import AutoModel
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Floats, Ints, by_code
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

    def outlook(self, rows: Rows) -> tuple[np.ndarray, ...]:
        return self._each(rows, lambda model, which, own: model.outlook(own))

    def contrast(self, rows: Rows, other: Ints) -> tuple[np.ndarray, ...]:
        """A row and its `other` are of one product."""
        return self._each(
            rows, lambda model, which, own: model.contrast(own, which.searchsorted(other[which]))
        )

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

    def _each(
        self, rows: Rows, answer: Callable[[AutoModel, Ints, Rows], tuple[np.ndarray, ...]]
    ) -> tuple[np.ndarray, ...]:
        divided = list(self._divided(rows)) or [(self.models[0], np.zeros(0, int), rows)]
        places = np.empty(len(rows), np.intp)
        places[np.concatenate([which for _, which, _ in divided])] = np.arange(len(rows))
        answers = zip(*starmap(answer, divided), strict=True)
        return tuple(np.concatenate(each).take(places, axis=0) for each in answers)

    def _divided(self, rows: Rows) -> Iterator[tuple[AutoModel, Ints, Rows]]:
        """Yield each model that some of `rows` belong to, their places, and those rows."""
        order, starts = by_code(self.blocks.of(rows.codes), len(self.models))
        ordered = self.blocks.within(rows[order])
        for model, (first, end) in zip(self.models, pairwise(starts), strict=True):
            if end > first:
                yield model, order[first:end], ordered[first:end]
