"""The launch curve: how a product's first months compare with its established sales."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.history import History, Rows
from dtrs_model.storage.schema import stored

# Bands of months since the first sale. From the last on, a product is established.
AGES = [1, 2, 3, 6]
MONTHS_COMPARED = 9
LEAST_LAUNCHES = 5
LONG_AGO = 0


@stored("launches", "first", "curve")
@dataclass(frozen=True)
class Launches(Part):
    """Each product's `first` period, with a last entry for unknown ones, and the ratio by age."""

    first: Ints
    curve: Floats
    name, needs_history, turn, by_series = "launch", True, 4, True

    @classmethod
    def learn(cls, history: History, expected: Floats) -> "Launches":
        """Compare each age with the next within products, so that their sizes cancel."""
        product, sold = history.codes["product"], history.units > 0
        first = np.full(int(product.max()) + 2, history.origin + 1, dtype=np.int32)
        np.minimum.at(first, product[sold], history.period[sold].astype(first.dtype))
        # What sold from the start of the history was launched before it.
        calendar = history.calendar
        first[(first < history.period.min() + calendar.span(1)) | (first > history.origin)] = (
            LONG_AGO
        )

        age = history.period - first[product]
        young = (age >= 0) & (age < calendar.span(MONTHS_COMPARED))
        shape = (len(first), len(AGES) + 1)
        point = np.ravel_multi_index((product[young], _band(age[young], calendar)), shape)
        units, due = (
            np.bincount(point, values[young], np.prod(shape)).reshape(shape)
            for values in (history.units, expected)
        )
        steps = np.zeros(len(AGES) + 1)
        for band in range(len(AGES)):
            both = (units[:, band : band + 2] > 0).all(axis=1)
            ratios = units[both, band : band + 2] / due[both, band : band + 2]
            steps[band] = _clear_median(np.log(ratios[:, 0] / ratios[:, 1]))
        return cls(first, np.exp(steps[::-1].cumsum()[::-1]))

    def ratio(self, rows: Rows) -> Floats:
        first = self.first[np.minimum(rows.codes["product"], len(self.first) - 1)]
        return self.curve[_band(rows.period - first, rows.calendar)]


def _band(age: Ints, calendar: Calendar) -> Ints:
    return np.digitize(age, list(map(calendar.span, AGES)))


def _clear_median(values: Floats) -> float:
    """Return the median, shrunk to nothing as it comes within two standard errors of zero."""
    if len(values) < LEAST_LAUNCHES or (median := float(np.median(values))) == 0:
        return 0.0
    error = 1.57 * np.mean(np.abs(values - median)) / np.sqrt(len(values))
    return median * max(1 - float(2 * error / median) ** 2, 0)
