"""The launch curve: how a product's first months compare with its established sales."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.settings.newcomers import LaunchSettings
from dtrs_model.auto.shrinkage import shrunken_alone
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.history import History, Rows
from dtrs_model.storage.schema import stored

# The edges of the bands of age, in months since the first sale. They are narrow at first, where
# sales change fastest. From the last on, a product is established.
AGE_EDGES = [1, 2, 3, 6]
# The first period of a product whose launch was not seen.
LONG_AGO = 0
# For normal data, a median's standard error is pi / 2 mean absolute deviations over sqrt(n).
MEDIAN_ERROR = 1.57


@stored("launches", "first", "curve", "needs_history")
@dataclass(frozen=True)
class Launches(Part):
    """ratio = curve[band of the product's age].

    Attributes:
        first: Each product's first period with a sale, and a last entry for unseen products. One
            that has had no row is taken to start in the first period after the history.
        curve: (bands,) the ratio to established sales, which ends in 1.
        needs_history: True only in files before format 8, whose cold starts go without the curve.
    """

    first: Ints
    curve: Floats
    needs_history: bool = False

    name = "launch"
    by_series = True
    order = 4

    @classmethod
    def learn(cls, history: History, expected: Floats, settings: LaunchSettings) -> "Launches":
        """Compare each band of age with the next within products, so that their sizes cancel."""
        calendar = history.calendar
        product = history.codes["product"]
        has_sale = history.units > 0
        first = np.full(int(product.max()) + 2, history.origin + 1, dtype=np.int32)
        np.minimum.at(first, product[has_sale], history.period[has_sale].astype(first.dtype))
        sold_from_the_start = first < history.period.min() + calendar.span(1)
        never_sold = (first > history.origin) & (np.bincount(product, minlength=len(first)) > 0)
        first[sold_from_the_start | never_sold] = LONG_AGO

        age = history.period - first[product]
        young = (age >= 0) & (age < calendar.span(settings.compared_months))
        shape = (len(first), len(AGE_EDGES) + 1)
        cell = np.ravel_multi_index((product[young], _age_band(age[young], calendar)), shape)
        sold = np.bincount(cell, history.units[young], np.prod(shape)).reshape(shape)
        forecast = np.bincount(cell, expected[young], np.prod(shape)).reshape(shape)

        log_ratio_to_next = np.zeros(len(AGE_EDGES) + 1)
        for band in range(len(AGE_EDGES)):
            pair = slice(band, band + 2)
            sold_in_both = (sold[:, pair] > 0).all(axis=1)
            younger, older = (sold[sold_in_both, pair] / forecast[sold_in_both, pair]).T
            log_ratio_to_next[band] = _significant_median(np.log(younger / older), settings)
        return cls(first, np.exp(log_ratio_to_next[::-1].cumsum()[::-1]))

    def ratio(self, rows: Rows) -> Floats:
        first = self.first[np.minimum(rows.codes["product"], len(self.first) - 1)]
        return self.curve[_age_band(rows.period - first, rows.calendar)]


def _age_band(age: Ints, calendar: Calendar) -> Ints:
    return np.digitize(age, [calendar.span(months) for months in AGE_EDGES])


def _significant_median(values: Floats, settings: LaunchSettings) -> float:
    """Return the median, shrunk by its standard error: to 0 unless it is significant."""
    if len(values) < settings.least_launches:
        return 0.0
    median = float(np.median(values))
    error = MEDIAN_ERROR * np.mean(np.abs(values - median)) / np.sqrt(len(values))
    return shrunken_alone(median, float(error) ** 2, settings.clear_errors)
