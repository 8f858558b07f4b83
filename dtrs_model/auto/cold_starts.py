"""The rate of a store or product that has never sold, from the recent sales of its peers."""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.parts.effects import Effect, EffectFit, effect_ratio
from dtrs_model.common.arrays import Floats, gather
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import History, Rows
from dtrs_model.storage.schema import stored

# By what is new, the groupings that are still known.
PEERS = {
    ("product",): [("category",), ("store",), ("store", "category")],
    ("store",): [("category",), ("product",), ("market",), ("market", "product")],
    ("store", "product"): [("category",), ("market",), ("market", "category")],
}
# Peers count up to this quantile of their size. One best-seller would else set its category's rate.
LARGEST_PEER = 0.8


@stored("cold_start", "new", "rate", "effects")
@dataclass(frozen=True)
class ColdStart:
    """Effects without the modes in `new`. They multiply the season and promotion effects."""

    new: tuple[str, ...]
    rate: float
    effects: tuple[Effect, ...]

    def ratio(self, rows: Rows) -> Floats:
        return self.rate * effect_ratio(self.effects, rows)


def fit_cold_start(new: tuple[str, ...], history: History, shared: Floats) -> ColdStart:
    """Fit to `history`, in whose rows exposure, season and promotion alone would give `shared`."""
    recent = history.within(YEAR)
    peers, shared = history[recent], shared[recent]
    if not peers.units.any():
        return ColdStart(new, 0.0, ())
    _, expected = _fit(new, peers, shared)
    member = peers.codes[new[-1]]
    due = np.bincount(member, expected)
    size = np.bincount(member, peers.units)[due > 0] / due[due > 0]
    kept = np.ones(len(due))
    kept[due > 0] = np.minimum(max(np.quantile(size, LARGEST_PEER), 1) / np.maximum(size, 1e-9), 1)
    capped = replace(peers, units=peers.units * gather(kept, member, np.float32))
    return _fit(new, capped, shared)[0]


def _fit(new: tuple[str, ...], peers: History, shared: Floats) -> tuple[ColdStart, Floats]:
    rate = float(peers.units.sum() / shared.sum())
    fit, expected = EffectFit(peers, PEERS[new]), rate * shared
    for rough in (True, False, False):
        expected = fit.sweep(expected, rough)
    return ColdStart(new, rate, fit.effects), expected
