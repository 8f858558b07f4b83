"""Whether one forecast's lead over another is beyond chance.

With e the errors of the model and e' those of another method, the model's gain in WAPE is

    gain = sum(|e'| - |e|) / sum(|units|).

Rows are not independent: all items feel the same weather, and a level that was misjudged at an
origin stays wrong until the next. So the variance of the gain is that of a jackknife, which leaves
out one whole block of time after another. A block is at least as long as the horizon. What products
and stores keep from block to block is added to that:

    V = V[block] + max(V[product] - V[product in a block], 0) + the same for stores.

gain / sqrt(V) is held against Student's t, with Satterthwaite's degrees of freedom. A single block
shows nothing of how blocks differ, and so gives no answer.
"""

import math

import numpy as np
import polars as pl
from scipy.special import stdtr, stdtrit

from dtrs_model.panel.layout import SERIES

CONFIDENCE = 0.95
# More blocks would be shorter, and neighbours would then have more in common. Set by judgement.
MOST_BLOCKS = 8
# Fewer products or stores than this are taken as the whole business, and not as a sample of it.
LEAST_MEMBERS = 5


def time_blocks(dates: pl.Series, horizon: int) -> pl.Series:
    """Number the block of each date. Dates that are left over join the last block."""
    count = dates.n_unique()
    horizons_to_a_block = math.ceil(count // horizon / MOST_BLOCKS)
    length = horizon * max(horizons_to_a_block, 1)
    return ((dates.rank("dense") - 1) // length).clip(upper_bound=max(count // length - 1, 0))


def gains(rows: pl.DataFrame, method: str) -> pl.DataFrame:
    """Return the gain of the `forecast` over a `method`, its bounds and its p-value, by `key`.

    The `rows` have `units` and their `block`, and may have a `store` and a `product`.
    """
    modes = [mode for mode in SERIES if mode in rows.columns]
    units = pl.col("units")
    lead = (pl.col(method) - units).abs() - (pl.col("forecast") - units).abs()
    cells = (
        rows.filter(lead.is_not_null())
        .group_by("key", "block", *modes, maintain_order=True)
        .agg(lead=lead.sum(), volume=units.abs().sum())
    )
    table = _jackknife(cells, ["block"])
    # Each part of the variance, with its number of clusters.
    parts = [(table["variance"].to_numpy(), table["clusters"].to_numpy())]
    for mode in modes:
        whole = _jackknife(cells, [mode])
        lasting = (whole["variance"] - _jackknife(cells, [mode, "block"])["variance"]).clip(0)
        members = whole["clusters"].to_numpy()
        parts.append((np.where(members >= LEAST_MEMBERS, lasting, 0), np.maximum(members, 2)))

    gain = table["gain"].to_numpy()
    variance = sum(part for part, _ in parts)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = variance**2 / sum(part**2 / (clusters - 1) for part, clusters in parts)
        freedom = np.where(variance > 0, freedom, 1)
        std = np.where(table["clusters"] > 1, np.sqrt(variance), np.nan)
        t = np.where((gain == 0) & (std == 0), 0, np.abs(gain) / std)
    margin = stdtrit(freedom, (1 + CONFIDENCE) / 2) * std
    figures = table.select(
        "key",
        "gain",
        gain_lower_95=gain - margin,
        gain_upper_95=gain + margin,
        p_value=2 * stdtr(freedom, -t),
    )
    return figures.fill_nan(None).with_columns(beyond_chance=pl.col("p_value") < 1 - CONFIDENCE)


def _jackknife(cells: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """Return each `key`, in order, with its `gain`, its `clusters` by `names`, and the `variance`.

    With G clusters, V = (G - 1) / G * sum((the gain without a cluster - the gain)^2).
    """
    lead = pl.col("lead")
    volume = pl.col("volume")
    gain = pl.when(volume.sum() > 0).then(lead.sum() / volume.sum())
    others = volume.sum() - volume
    without_one = pl.when(others > 0).then((lead.sum() - lead) / others)
    variance = ((without_one - gain) ** 2).sum() * (pl.len() - 1) / pl.len()
    clusters = cells.group_by("key", *names, maintain_order=True).agg(pl.sum("lead", "volume"))
    return clusters.group_by("key").agg(gain=gain, clusters=pl.len(), variance=variance).sort("key")
