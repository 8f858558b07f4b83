"""A plan laid over business as usual: it replaces the rows that it names, and the rest go on."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Ints
from dtrs_model.decisions.demand.chances import planned_chances
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.modes import numbered_ids
from dtrs_model.panel.plans import with_weights

# What names a cell of demand: an item in a period.
KEYS = [*SERIES, "date"]
# Periods are gathered until they have this many rows. It trades calls against memory.
BATCH_ROWS = 500_000
# A plan that leaves less than this share of a period open has covered it. The rest is more likely
# a rounding of its weeks than a gap. Set by judgement.
LEAST_OPEN_SHARE = 0.02
# An item's usual weeks may exceed the calendar's by this factor, which leaves room for five weekly
# reports in an average month of 4.35 weeks.
MOST_WEEKS_RATIO = 1.15
RowFunction = Callable[[pl.DataFrame], pl.DataFrame]


def all_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Keep every row."""
    return rows


def periods_reached(fitted: FittedForecaster, plan: pl.DataFrame | None) -> int:
    """Return how many periods demand reaches: the horizon, or further with the plan."""
    last_planned = None if plan is None else plan.select(fitted.calendar.numbers().max()).item()
    return max(fitted.settings.horizon, (last_planned or 0) - fitted.origin)


def cells_of(rows: pl.DataFrame) -> tuple[Ints, Ints]:
    """Number the cells by period, store and product. Return each row's, and a row of each."""
    codes = {mode: numbered_ids(rows[mode])[1] for mode in SERIES}
    days = rows["date"].to_physical().to_numpy()
    codes["date"] = days - days.min()
    cells, cell = Grouping.of(codes, ["date", *SERIES])
    row_of_cell = np.empty(len(cells), np.intp)
    row_of_cell[cell] = np.arange(len(cell))
    return cell, row_of_cell


def laid_over(
    fitted: FittedForecaster,
    plan: pl.DataFrame | None,
    regular: str | None,
    keep: RowFunction = all_rows,
    steps: range | None = None,
    coded: bool = False,
) -> Iterator[list[pl.DataFrame]]:
    """Yield the rows to forecast, a few whole periods at a time, as `merged` gives them.

    Usual and planned rows stay in separate tables, since only the latter have prices and drivers.

    Args:
        fitted: Gives business as usual.
        plan: With its price terms.
        regular: The promotion that means none.
        keep: Chooses among the rows.
        steps: The periods to yield, with 0 for the first ahead. By default, all.
        coded: Whether usual rows have their ids as an `Enum`.
    """
    steps = steps or range(periods_reached(fitted, plan))
    if plan is not None:
        plan = keep(plan)
    periods = []
    for ahead in range(steps.start + 1, steps.stop + 1):
        periods.append(keep(fitted.usual_rows(ahead, coded=coded)))
        if ahead < steps.stop and sum(map(len, periods)) < BATCH_ROWS:
            continue
        usual = pl.concat(periods, rechunk=True)
        tables = [usual]
        if plan is not None:
            periods_ahead = fitted.calendar.numbers() - fitted.origin
            planned = plan.filter(periods_ahead.is_between(ahead - len(periods) + 1, ahead))
            if len(planned):
                tables = merged(fitted, usual, planned, regular)
        periods.clear()
        tables = [table for table in tables if len(table)]
        if tables:
            yield tables


def merged(
    fitted: FittedForecaster,
    usual: pl.DataFrame,
    planned: pl.DataFrame,
    regular: str | None,
    further_keys: Sequence[str] = (),
) -> list[pl.DataFrame]:
    """Put `planned` rows in the place of the `usual` ones of their items and periods.

    With exposure, usual offers fill the weeks that the plan leaves open. Without, they stay only
    if offers usually run side by side. A plan without weights gets the chance that each of its
    items sells at all.

    Returns:
        The usual rows that the plan does not touch, and then tables of the others.
    """
    keys = [*fitted.layout.keys, *further_keys]
    cell_keys = [name for name in keys if name != "promotion"]
    untouched = usual.join(planned, cell_keys, "anti", maintain_order="left")
    replaced = usual.join(planned, cell_keys, "semi", maintain_order="left")
    tables = [with_weights(planned)]
    beside = []
    if fitted.has_exposure:
        with_weeks = fitted.with_exposure(tables[0])
        tables = [with_weeks, _rest_of_period(fitted, replaced, with_weeks, regular, keys)]
    elif "promotion" in fitted.layout.modes and _offers_run_side_by_side(fitted):
        beside = [replaced.join(planned, keys, "anti", maintain_order="left")]
    if "weight" not in planned.columns:
        chances = planned_chances(fitted, replaced, tables, cell_keys)
        tables = [_weighted_by(chances, table, cell_keys) for table in tables]
    return [untouched, *tables, *beside]


def _weighted_by(chances: pl.DataFrame, rows: pl.DataFrame, cell_keys: list[str]) -> pl.DataFrame:
    chance = rows[cell_keys].join(chances, cell_keys, maintain_order="left")["chance"]
    return rows.with_columns(pl.col("weight") * chance)


def _rest_of_period(
    fitted: FittedForecaster,
    usual: pl.DataFrame,
    planned: pl.DataFrame,
    regular: str | None,
    keys: list[str],
) -> pl.DataFrame:
    """Shorten the `usual` rows of planned cells, so that they fill the weeks that are left open."""
    cell_keys = [name for name in keys if name != "promotion"]
    is_regular = pl.lit(True)
    if "promotion" in fitted.layout.modes:
        regular = fitted.mode("promotion").ids[fitted.regular_promotion(regular)]
        is_regular = pl.col("promotion") == regular
    expected_weeks = (pl.col("exposure") * pl.col("weight")).sum()
    chance_of_sale = pl.sum("weight").clip(1e-9, 1)
    usual_weeks = pl.min_horizontal(
        expected_weeks / chance_of_sale, MOST_WEEKS_RATIO * pl.first("calendar_weeks_")
    )
    by_cell = planned.group_by(cell_keys).agg(
        planned_weeks_=expected_weeks, plans_regular_=is_regular.any()
    )
    is_unplanned = ~pl.struct(keys).is_in(planned[keys].to_struct().implode())
    # A plan that lists no promotion for some weeks has said which promotions there are.
    may_fill = is_regular | (is_unplanned & ~pl.col("plans_regular_"))
    rest = (
        fitted.with_exposure(usual)
        .with_columns(calendar_weeks_=fitted.calendar.weeks())
        .join(by_cell, cell_keys, maintain_order="left")
        .with_columns(open_weeks_=usual_weeks.over(cell_keys) - pl.col("planned_weeks_"))
        .filter(pl.col("open_weeks_") > LEAST_OPEN_SHARE * pl.col("calendar_weeks_"), may_fill)
        .with_columns(pl.col("weight") / pl.sum("weight").over(cell_keys).clip(1e-9, 1))
        .with_columns(pl.col("exposure") * pl.col("open_weeks_") / expected_weeks.over(cell_keys))
    )
    return rest.filter(pl.col("weight") > 0).drop("^.*_$")


def _offers_run_side_by_side(fitted: FittedForecaster) -> bool:
    """Whether a promoted row usually stands beside the regular one, and not in its place.

    If offers take each other's place, an item's weights sum to at most 1. If they run side by side,
    the weight of all but the main offer lies beyond 1. This asks which is nearer the truth.
    """
    items = fitted.usual_rows(1).group_by(fitted.layout.item_ids)
    weights = items.agg(total=pl.sum("weight"), main=pl.max("weight"))
    beyond_one = (weights["total"] - 1).clip(0).sum()
    beside_main = (weights["total"] - weights["main"]).sum()
    return bool(beyond_one > beside_main / 2)
