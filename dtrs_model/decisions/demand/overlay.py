"""A plan laid over business as usual."""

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

KEYS = [*SERIES, "date"]
BATCH_ROWS = 500_000
# A plan that leaves less than this share of a period open has covered it.
LEAST_REST = 0.02
Filter = Callable[[pl.DataFrame], pl.DataFrame]


def last_ahead(fitted: FittedForecaster, plan: pl.DataFrame | None) -> int:
    """Return how many periods demand reaches: the horizon, or further with the plan."""
    planned = None if plan is None else plan.select(fitted.calendar.numbers().max()).item()
    return max(fitted.settings.horizon, (planned or 0) - fitted.origin)


def cells_of(rows: pl.DataFrame) -> tuple[Ints, Ints]:
    """Number the rows' periods, stores and products in that order, and return a row of each too."""
    codes = {mode: numbered_ids(rows[mode])[1] for mode in SERIES}
    codes["date"] = (days := rows["date"].to_physical().to_numpy()) - days.min()
    grouping, cell = Grouping.of(codes, ["date", *SERIES])
    member = np.empty(len(grouping), np.intp)
    member[cell] = np.arange(len(cell))
    return cell, member


def laid_over(
    fitted: FittedForecaster,
    plan: pl.DataFrame | None,
    regular: str | None,
    kept: Filter = lambda rows: rows,
    steps: range | None = None,
    coded: bool = False,
) -> Iterator[list[pl.DataFrame]]:
    """Yield the `kept` rows of a few whole periods at a time: usual ones, and any planned ones.

    They stay apart, since only the planned ones have prices and drivers. `steps` are the
    periods to yield, with 0 for the first ahead. The plan has its price terms.
    """
    steps, periods = steps or range(last_ahead(fitted, plan)), []
    if plan is not None:
        plan = kept(plan)
    for ahead in range(steps.start + 1, steps.stop + 1):
        periods.append(kept(fitted.usual_rows(ahead, coded=coded)))
        if ahead < steps.stop and sum(map(len, periods)) < BATCH_ROWS:
            continue
        tables = [usual := pl.concat(periods, rechunk=True)]
        if plan is not None:
            step = fitted.calendar.numbers() - fitted.origin
            planned = plan.filter(step.is_between(ahead - len(periods) + 1, ahead))
            tables = merged(fitted, usual, planned, regular) if len(planned) else tables
        periods.clear()
        if tables := [each for each in tables if len(each)]:
            yield tables


def merged(
    fitted: FittedForecaster,
    usual: pl.DataFrame,
    planned: pl.DataFrame,
    regular: str | None,
    apart: Sequence[str] = (),
) -> list[pl.DataFrame]:
    """The plan replaces the rows that it names. The rest of such a period goes on as usual.

    A plan without weights of its own gets the chance that each of its items sells at all.
    `apart` names further columns that tell rows apart.

    Returns:
        The usual rows that the plan does not touch, and then tables of the others.
    """
    keys = [*fitted.layout.keys, *apart]
    shelf = [name for name in keys if name != "promotion"]
    untouched, named = (
        usual.join(planned, shelf, how, maintain_order="left") for how in ("anti", "semi")
    )
    has_weights = "weight" in planned.columns
    tables = [with_weights(planned)]
    beside = []
    if fitted.has_exposure:
        tables = [fitted.with_exposure(tables[0])]
        tables.append(_rest_of_period(fitted, named, tables[0], regular, keys))
    elif "promotion" in fitted.layout.modes and _overlap(fitted):
        beside = [named.join(planned, keys, "anti", maintain_order="left")]
    if not has_weights:
        chances = planned_chances(fitted, named, tables, shelf)
        tables = [
            table.with_columns(
                pl.col("weight")
                * table[shelf].join(chances, shelf, maintain_order="left")["chance"]
            )
            for table in tables
        ]
    return [untouched, *tables, *beside]


def _rest_of_period(
    fitted: FittedForecaster,
    named: pl.DataFrame,
    planned: pl.DataFrame,
    regular: str | None,
    keys: list[str],
) -> pl.DataFrame:
    """Fit the usual rows of the `named` shelves into the weeks that the plan leaves open."""
    shelf = [name for name in keys if name != "promotion"]
    none = pl.lit(True)
    if "promotion" in fitted.layout.modes:
        none = (
            pl.col("promotion") == fitted.mode("promotion").ids[fitted.regular_promotion(regular)]
        )
    weeks = (pl.col("exposure") * pl.col("weight")).sum()
    # A plan that lists no promotion for some weeks has said which promotions there are.
    covered = planned.group_by(shelf).agg(covered_=weeks, whole_=none.any())
    period = pl.min_horizontal(weeks / pl.sum("weight").clip(1e-9, 1), 1.15 * pl.first("weeks_"))
    named = fitted.with_exposure(named).with_columns(weeks_=fitted.calendar.weeks())
    named = named.join(covered, shelf, maintain_order="left")
    is_other = ~pl.struct(keys).is_in(planned[keys].to_struct().implode())
    rest = (
        named.with_columns(rest_=period.over(shelf) - pl.col("covered_"))
        .filter(
            pl.col("rest_") > LEAST_REST * pl.col("weeks_"), none | (is_other & ~pl.col("whole_"))
        )
        .with_columns(pl.col("weight") / pl.sum("weight").over(shelf).clip(1e-9, 1))
        .with_columns(pl.col("exposure") * pl.col("rest_") / weeks.over(shelf))
    )
    return rest.filter(pl.col("weight") > 0).drop("^.*_$")


def _overlap(fitted: FittedForecaster) -> bool:
    """Whether a promoted row usually stands beside the regular one, and not in its place."""
    usual = fitted.usual_rows(1).group_by([n for n in fitted.layout.ids if n != "promotion"])
    chances = usual.agg(every=pl.sum("weight"), main=pl.max("weight"))
    beyond_one, beside_main = chances.select(
        (pl.col("every") - 1).clip(0).sum(), rest=(pl.col("every") - pl.col("main")).sum()
    ).row(0)
    return bool(beyond_one > beside_main / 2)
