"""Spikes: one-off peaks, such as a bulk order.

A spike lies far above both its neighbours, and is like nothing else in its series or its category.
A peak that came a year before or after too is no spike, and is left for the season.
"""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.cleaning.residuals import log_residuals
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.set_aside import KEPT, SPIKE, SetAside
from dtrs_model.auto.settings.cleaning import SpikeSettings
from dtrs_model.common.arrays import CHUNK_ROWS, Floats, Ints, spans, sum_by

# Each candidate is set against its whole series, in blocks of about this many points.
_BLOCK_POINTS = 16 * CHUNK_ROWS
# A peak of another year may come up to a week earlier or later.
_WEEKS_IN_YEAR = 52


def cut_spikes(fit: Fit) -> Fit:
    """Bring each spike down to the higher of its neighbours."""
    history = fit.history
    settings = fit.settings.spikes
    points = SalesPoints.by_series(history, fit.expected)
    residuals = log_residuals(
        history, points, fit.settings.residuals, fit.settings.weighting.volume_power
    )
    is_high = (residuals > np.log(settings.least_ratio)) & (points.units >= settings.least_units)
    candidates = np.flatnonzero(is_high)
    if not len(candidates):
        return fit
    year = history.calendar.year_before
    log_excess = np.zeros(len(residuals), np.float32)
    for block in spans(len(candidates), _BLOCK_POINTS // int(points.lengths.max()) + 1):
        some = candidates[block]
        log_excess[some] = _log_excess(points, residuals, some, year, settings)
    if "promotion" in history.codes:
        # A peak on promotion is the promotion's. The commonest one is taken to be "none".
        promotion = history.codes["promotion"]
        log_excess[points.of_row[promotion != sum_by(promotion).argmax()]] = 0
    if not log_excess.any():
        return fit

    share_kept = np.exp(-log_excess)
    reason = np.where(log_excess > 0, SPIKE, KEPT).astype(np.int8)
    record = SetAside.of(history, points, reason, points.units * share_kept)
    cleaned = replace(history, units=history.units * points.to_rows(share_kept))
    return replace(fit, history=cleaned, set_aside=(*fit.set_aside, record))


def _log_excess(
    points: SalesPoints, residuals: Floats, candidates: Ints, year: int, settings: SpikeSettings
) -> Floats:
    """Return each candidate's log ratio to its higher neighbour, or 0 if it is no spike."""
    # Each candidate gets a copy of its series' points. `candidate` says whose copy each is in.
    point, candidate = points.in_groups(points.starts.searchsorted(candidates, "right") - 1)

    def total(values: np.ndarray) -> Floats:
        return sum_by(candidate, values, len(candidates))

    length = np.bincount(candidate)
    residual = residuals[point]
    in_same_copy = np.diff(candidate) == 0
    previous = np.append(0, residual[:-1] * in_same_copy)
    following = np.append(residual[1:] * in_same_copy, 0)
    heights = np.exp(residual - np.maximum(np.maximum(previous, following), 0))
    height = heights[point == candidates[candidate]]

    like_peaks = total(settings.rarity * (heights - 1) > (height - 1)[candidate])
    is_rare = like_peaks <= settings.most_like_peaks + settings.like_peak_share * length

    distance = np.abs(points.period[point] - points.period[candidates][candidate])
    a_year_apart = np.abs(distance - year) <= year // _WEEKS_IN_YEAR
    also_high = residual > settings.yearly_share * residuals[candidates][candidate]
    is_yearly = total(a_year_apart & also_high) > 0

    is_lumpy = total(points.units[point] <= 0) > settings.lumpy_share * length
    expected_total = total(points.expected[point])
    is_on_offer = points.expected[candidates] * length >= settings.offer_ratio * expected_total
    is_spike = (height >= settings.least_ratio) & (length >= settings.least_points) & is_rare
    return np.where(is_spike & ~(is_yearly | is_lumpy | is_on_offer), np.log(height), 0)
