"""Demand summed by group and period, with the parts of its variance that a longer span needs.

`decisions/demand/totals.py` splits a period's variance into A, the items' own, and B, their
covariances. Of an item's variance, the share rho lasts from one period to the next. Here

    lasting = sum(rho V)

over the group's items is kept too. These are the moments of the distribution that orders draw from.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, sum_by
from dtrs_model.decisions.demand.distribution import demand_variance
from dtrs_model.decisions.demand.margins import with_typical_margins
from dtrs_model.decisions.demand.overlay import cells_of
from dtrs_model.decisions.demand.totals import covariance_within, item_uncertainty, row_groups
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.uncertainty.correlation import ErrorCorrelation


class PeriodSums(NamedTuple):
    """The demand of some periods.

    Attributes:
        groups: By the group's columns and `date`, the `units` and any `revenue` and `margin`. Each
            has its `_variance` A, `_lasting` and `_covariance` B. Several groupings stand one below
            the other, each with nulls in the columns that it lacks.
        shelves: By `store`, any `category` and `date`, the `new_units` of products that have never
            sold, and are in a plan or an adjustment.
    """

    groups: pl.DataFrame
    shelves: pl.DataFrame

    @classmethod
    def joined(cls, parts: Sequence["PeriodSums"]) -> "PeriodSums":
        """Join those of separate periods."""
        return cls(*map(pl.concat, zip(*parts, strict=True)))

    def by(self, group_by: Sequence[str]) -> "PeriodSums":
        """Keep one of the groupings."""
        names = self.groups.select(pl.col(pl.String)).columns
        is_this = (pl.col(name).is_not_null() == (name in group_by) for name in names)
        return self._replace(groups=self.groups.filter(True, *is_this))


def shelf_columns(fitted: FittedForecaster) -> tuple[str, ...]:
    """Name the columns of a *shelf*, which is a category in a store."""
    return ("store", "category") if fitted.layout.modes["product"] else ("store",)


def period_sums(
    fitted: FittedForecaster, rows: pl.DataFrame, *groupings: Sequence[str]
) -> PeriodSums:
    """Sum whole periods of `rows`, as `Demand.batches` yields them, by each of `groupings`."""
    item, row_of_item = cells_of(rows)
    items = rows[row_of_item]
    names, groups = row_groups(fitted, items)
    weight = rows["weight"].to_numpy()
    row_units = weight * rows["forecast"].to_numpy()
    units = sum_by(item, row_units)
    variance, shared_std = item_uncertainty(fitted, rows, item)

    chance = np.clip(sum_by(item, weight), 1e-12, 1)
    if_sold = chance * demand_variance(rows, item).if_sold
    correlation = ErrorCorrelation.pooled([fitted.model.error_correlation(planned=False)])
    rho = correlation.serial_correlation(
        units / chance, np.sqrt(if_sold / chance), fitted.sells_by_the_piece(items)
    )
    # An item that sells in most periods and then does not has likely ended, which lasts. One that
    # seldom sells has only missed a period.
    lasting = rho * if_sold + np.maximum(rho, chance) * np.maximum(variance - if_sold, 0)

    worth = {"units": np.ones(len(items))}
    if "unit_price" in rows.columns:
        revenue = sum_by(item, row_units * rows["unit_price"].fill_null(0).to_numpy())
        worth["revenue"] = np.divide(revenue, units, out=np.zeros(len(units)), where=units != 0)
        if fitted.covariates.costs is not None:
            margin = sum_by(item, row_units * with_typical_margins(rows).to_numpy())
            worth["margin"] = np.divide(margin, units, out=np.zeros(len(units)), where=units != 0)

    def keys_of(by: Sequence[str], row_of_cell: np.ndarray) -> dict[str, pl.Series]:
        ids = {name: names[name][groups.codes[name][row_of_cell]].cast(pl.String) for name in by}
        return ids | {"date": items["date"][row_of_cell]}

    components = fitted.correlation_components(rows)
    pair_sums = {measure: groups.pair_sums(each * shared_std) for measure, each in worth.items()}

    def sums_by(by: tuple[str, ...]) -> pl.DataFrame:
        cell, row_of_cell = groups.cells(by)
        figures: dict[str, Floats] = {}
        for measure, each in worth.items():
            figures |= {
                measure: sum_by(cell, each * units),
                f"{measure}_variance": sum_by(cell, each**2 * variance),
                f"{measure}_lasting": sum_by(cell, each**2 * lasting),
                f"{measure}_covariance": covariance_within(by, components, pair_sums[measure]),
            }
        return pl.DataFrame(keys_of(by, row_of_cell) | figures)

    shelf, row_of_shelf = groups.cells(shelf_columns(fitted))
    is_new = fitted.mode("product").encode(items)[0] == UNSEEN
    shelves = keys_of(shelf_columns(fitted), row_of_shelf)
    return PeriodSums(
        pl.concat((sums_by(tuple(by)) for by in groupings), how="diagonal"),
        pl.DataFrame(shelves | {"new_units": sum_by(shelf, units * is_new)}),
    )
