"""One-off spikes, such as a bulk order: far above both neighbours, and like nothing else."""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import Points
from dtrs_model.auto.set_aside import SPIKE, SetAside
from dtrs_model.common.arrays import CHUNK_ROWS, Floats, Ints, spans, sum_by

# A spike is at least this many times its neighbours, and lies this many times as far above them
# as nearly all other peaks of its series.
LEAST_RATIO, RARITY = 2.5, 3.0
# It may have this many such peaks, itself included, and more by this share of its periods.
RANK, SHARE = 2, 0.02
LEAST_PERIODS, LEAST_UNITS = 10, 10
# The lumps of a series with more zeros than this are its sales.
MOST_ZEROS = 0.25
# A period on offer, where the drivers expect this much more, may well sell far more still.
ON_OFFER = 1.3


def cut_spikes(fit: Fit, points: Points, departures: Floats) -> Fit:
    """Bring each spike down to the higher of its neighbours."""
    history = fit.history
    excess = np.zeros(len(departures), np.float32)
    high = np.flatnonzero((departures > np.log(LEAST_RATIO)) & (points.units >= LEAST_UNITS))
    year = history.calendar.year_before
    for block in spans(len(high), 16 * CHUNK_ROWS // int(points.lengths.max()) + 1):
        if len(high):
            excess[high[block]] = _excess(points, departures, high[block], year)
    if "promotion" in history.codes:
        promotion = history.codes["promotion"]
        excess[points.of_row[promotion != sum_by(promotion).argmax()]] = 0
    if not excess.any():
        return fit
    kept = np.exp(-excess)
    record = SetAside.of(history, points, (excess > 0) * np.int8(SPIKE), points.units * kept)
    cleaned = replace(history, units=history.units * points.rows(kept))
    return replace(fit, history=cleaned, set_aside=(*fit.set_aside, record))


def _excess(points: Points, departures: Floats, high: Ints, year: int) -> Floats:
    """Set each `high` point against all of its series. Return its log excess, or 0 for no spike."""
    at, which = points.of_groups(points.starts.searchsorted(high, "right") - 1)
    own, is_high, count = departures[at], at == high[which], np.bincount(which)
    same = np.diff(which) == 0
    beside = np.maximum(np.append(0, own[:-1] * same), np.append(own[1:] * same, 0))
    peaks = np.exp(own - np.maximum(beside, 0))
    peak = peaks[is_high]
    like = np.bincount(which, RARITY * (peaks - 1) > (peak - 1)[which])
    apart = np.abs(points.period[at] - points.period[high][which])
    yearly = (np.abs(apart - year) <= year // 52) & (own > departures[high][which] / 2)
    spike = (
        (peak >= LEAST_RATIO)
        & (like <= RANK + SHARE * count)
        & (np.bincount(which, yearly) == 0)
        & (count >= LEAST_PERIODS)
        & (np.bincount(which, points.units[at] <= 0) <= MOST_ZEROS * count)
        & (points.offset[high] * count < ON_OFFER * np.bincount(which, points.offset[at]))
    )
    return spike * np.log(peak)
