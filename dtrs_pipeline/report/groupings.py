"""The levels at which the overview sums demand."""

from collections.abc import Collection

import polars as pl

from dtrs_model.panel.layout import SERIES, STANDARD_MODES

NAMES = ("market", "store", "category", "product")
ITEM = "item"
# The columns that tell one group from another.
GROUPINGS: dict[str, tuple[str, ...]] = {
    "all": (),
    "market": ("market",),
    "store": ("store",),
    "category": ("category",),
    "product": ("product",),
    "market and category": ("market", "category"),
    "store and category": ("store", "category"),
}
# What makes a row of the overview matter: its forecast, the model's own, or what it sold before.
SIZE = pl.max_horizontal("forecast", pl.col("forecast") - pl.col("adjustments"), "base_units")


def groupings_with(labels: Collection[str]) -> dict[str, tuple[str, ...]]:
    """Return the groupings that need no other `labels`, each with its members' labels too."""
    at_hand = {*SERIES, *labels}
    groupings = {}
    for grouping, own in GROUPINGS.items():
        columns = {*own, *(STANDARD_MODES.get(name) for name in own)} & at_hand
        if columns.issuperset(own):
            groupings[grouping] = tuple(name for name in NAMES if name in columns)
    return groupings
