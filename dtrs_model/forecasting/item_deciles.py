"""How each item's sales were spread over the last year.

The model pools the shape of its errors over items. Without a plan that misses much: one item sells
evenly, and the next lives on rare deals. `decisions/demand/distribution.py` draws on these for it.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, run_starts, sum_by
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, placed
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

DECILES = np.arange(1, 10) / 10


@stored("item_deciles", "items", "ratios", "periods")
@dataclass(frozen=True)
class ItemDeciles:
    """The deciles of each item's rows.

    Attributes:
        items: Those that had a row in the last year.
        ratios: (items, 9) the deciles of units per exposure, over their mean.
        periods: (items,) how many rows lie behind them, or 0 if those sold nothing.
    """

    items: Grouping
    ratios: Floats
    periods: Ints

    @classmethod
    def learn(cls, history: History) -> "ItemDeciles | None":
        """Return None if an item had several rows in a period, so that they are not its sales."""
        recent = history.last(YEAR)
        cells = run_starts([*(recent.codes[mode] for mode in SERIES), recent.period])
        if len(cells) < len(recent):
            return None
        items, item = Grouping.of(recent.codes, SERIES)
        rate = np.maximum(recent.units, 0) / recent.exposure
        ordered = rate[np.lexsort((rate, item))]
        periods = np.bincount(item)
        first = np.cumsum(periods) - periods
        places = first[:, None] + np.outer(periods - 1, DECILES)
        deciles = np.interp(places, np.arange(len(ordered)), ordered)
        mean = sum_by(item, rate) / periods
        ratios = deciles / np.where(mean > 0, mean, 1)[:, None]
        return cls(
            items, ratios.astype(np.float32), np.where(mean > 0, periods, 0).astype(np.int16)
        )

    @classmethod
    def joined(cls, blocks: list["ItemDeciles | None"]) -> "ItemDeciles | None":
        """Join those of separate products, if all have them."""
        present = [block for block in blocks if block]
        if len(present) < len(blocks):
            return None
        items, group = Grouping.joined([block.items for block in present])
        return cls(
            items,
            placed(group, [block.ratios for block in present]),
            placed(group, [block.periods for block in present]),
        )
