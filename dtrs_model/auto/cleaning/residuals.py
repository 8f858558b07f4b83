"""How far each point lies from its series' level of the year, and from its peers of the period."""

import numpy as np

from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.settings.cleaning import ResidualSettings
from dtrs_model.common.arrays import Floats, Ints, distinct, gather, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.history import History


def log_residuals(
    history: History, points: SalesPoints, settings: ResidualSettings, volume_power: float
) -> Floats:
    """By point: log(units / expected), less its series' yearly mean and its category's mean then.

    A category's mean is taken off only where it rests on enough series. Else a lone series' spike
    would be its category's, and vanish.
    """
    mean_units = points.means(points.units)
    for_zeros = np.minimum(settings.offset_units, mean_units * settings.slow_offset_share)
    offset = for_zeros + settings.offset_share * mean_units + 1e-9
    offset = (offset / points.means(points.expected)).astype(np.float32)
    values = np.log(points.units / points.expected + points.repeat(offset))
    values -= _yearly_means(points.starts, points.period, values, history.calendar.year_before)

    cell = _category_periods(history, points)
    weight = points.repeat((mean_units**volume_power + 1e-9).astype(np.float32))
    total_weight = sum_by(cell, weight)
    # Huber's M-estimate, so that one series' spike is not taken for its category's.
    cell_mean = sum_by(cell, weight * values) / total_weight
    for _ in range(settings.huber_steps):
        errors = values - gather(cell_mean, cell, np.float32)
        errors = np.clip(errors, -settings.huber_limit, settings.huber_limit)
        cell_mean += sum_by(cell, weight * errors) / total_weight
    has_peers = sum_by(cell) >= settings.least_peers
    return values - gather(cell_mean * has_peers, cell, np.float32)


def _category_periods(history: History, points: SalesPoints) -> Ints:
    """Number each point by its category and period. Without categories, all series are in one."""
    category_of_row = history.codes.get("category", np.zeros_like(history.codes["store"]))
    category = points.repeat(category_of_row[points.first_rows(points.starts[:-1])])
    period = points.period - points.period.min()
    _, cell = distinct([category, period], [int(category.max()) + 1, int(period.max()) + 1])
    return cell


@kernel
def _yearly_means(starts: Ints, period: Ints, values: Floats, year: int) -> Floats:
    """Return the mean over the year around each point, or over its series' nearest whole year."""
    means = np.empty_like(values)
    for series in range(len(starts) - 1):
        series_first, series_end = starts[series], starts[series + 1]
        latest_opening = period[series_end - 1] - year + 1
        # `total` is the sum of the values from `first` up to `end`, and slides along with them.
        first = end = series_first
        total = 0.0
        for point in range(series_first, series_end):
            opening = max(min(period[point] - year // 2, latest_opening), period[series_first])
            while end < series_end and period[end] < opening + year:
                total += values[end]
                end += 1
            while period[first] < opening:
                total -= values[first]
                first += 1
            means[point] = total / (end - first)
    return means
