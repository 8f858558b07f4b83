"""The `auto` model of a large panel: a whole model for each block of products.

A block has millions of rows, which is plenty for the effects of stores, promotions and seasons.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, starmap

import numpy as np

from dtrs_model.auto.model import AutoModel, Prediction
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Floats, Ints, by_code
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


@stored("block_models", "blocks", "models")
@dataclass(frozen=True)
class BlockModels:
    """It has the methods of an `AutoModel`, and passes each row to the model of its block.

    Each of `models` codes its products by their places within its block.
    """

    blocks: Blocks
    models: tuple[AutoModel, ...]

    def predict(self, rows: Rows) -> Prediction:
        return Prediction(*self._gathered(rows, lambda model, _, some: model.predict(some)))

    def contrast(self, rows: Rows, other: Ints) -> tuple[np.ndarray, ...]:
        """A row and its `other` must be of one product, and so of one block."""

        def in_block(model: AutoModel, places: Ints, some: Rows) -> tuple[Floats, Floats]:
            return model.contrast(some, places.searchsorted(other[places]))

        return self._gathered(rows, in_block)

    def pattern_without_troughs(self, rows: Rows) -> Floats:
        def in_block(model: AutoModel, _: Ints, some: Rows) -> tuple[Floats]:
            return (model.pattern_without_troughs(some),)

        return self._gathered(rows, in_block)[0]

    def rival_terms(self, rows: Rows, plan: Rows | None) -> tuple[np.ndarray, ...]:
        def in_block(model: AutoModel, _: Ints, some: Rows) -> tuple[Floats, Floats]:
            if plan is None:
                return model.rival_terms(some, None)
            number = [each is model for each in self.models].index(True)
            planned = self.blocks.within(plan[self.blocks.of(plan.codes) == number])
            return model.rival_terms(some, planned)

        return self._gathered(rows, in_block)

    def explain(self, rows: Rows, regular: Rows, shares: Floats) -> dict[str, Floats]:
        by_block = [
            (places, model.explain(some, self.blocks.within(regular[places]), shares))
            for model, places, some in self._by_block(rows)
        ]
        # The block with the most factors sets their order.
        fullest_first = sorted((steps for _, steps in by_block), key=len, reverse=True)
        headings = dict.fromkeys(heading for steps in fullest_first for heading in steps)
        joined: dict[str, Floats] = {}
        forecast = np.empty(len(rows))
        for heading in headings:
            forecast = forecast.copy()
            for places, steps in by_block:
                # A block without this factor stays as it was.
                if heading in steps:
                    forecast[places] = steps[heading]
            joined[heading] = forecast
        return joined

    def seasons(self, category_of: Ints, calendar: Calendar, origin: int) -> Floats:
        seasons = np.ones((category_of.max() + 1, YEAR))
        for number, model in enumerate(self.models):
            of_block = model.seasons(category_of[self.blocks.products(number)], calendar, origin)
            categories = np.flatnonzero(self.blocks.of_category[: len(of_block)] == number)
            seasons[categories] = of_block[categories]
        return seasons

    @property
    def set_aside(self) -> SetAside | None:
        records = []
        for number, model in enumerate(self.models):
            if model.set_aside:
                product = self.blocks.products(number)[model.set_aside.product]
                records.append(replace(model.set_aside, product=product))
        return SetAside.joined(tuple(records))

    def _gathered(
        self, rows: Rows, answer: Callable[[AutoModel, Ints, Rows], tuple[np.ndarray, ...]]
    ) -> tuple[np.ndarray, ...]:
        """Get each block's `answer`, a tuple of arrays by row, and join them in the rows' order."""
        # With no rows, any model gives arrays of the right shapes.
        by_block = list(self._by_block(rows)) or [(self.models[0], np.zeros(0, int), rows)]
        in_answers = np.empty(len(rows), np.intp)
        in_answers[np.concatenate([places for _, places, _ in by_block])] = np.arange(len(rows))
        answers = zip(*starmap(answer, by_block), strict=True)
        return tuple(np.concatenate(arrays).take(in_answers, axis=0) for arrays in answers)

    def _by_block(self, rows: Rows) -> Iterator[tuple[AutoModel, Ints, Rows]]:
        """Yield each model that some of `rows` belong to, their places, and them in its codes."""
        order, starts = by_code(self.blocks.of(rows.codes), len(self.models))
        ordered = self.blocks.within(rows[order])
        for model, (first, end) in zip(self.models, pairwise(starts), strict=True):
            if end > first:
                yield model, order[first:end], ordered[first:end]
