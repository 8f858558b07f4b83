"""History and forecast in one picture."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import streamed
from dtrs_model.decisions.demand.totals import totals_over
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.uncertainty.levels import bound_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#30363d"
BLUE = "#1f66b3"
# As many dates as fit along an axis without touching.
LABELS_PER_INCH = 1.1
MONTH_DAYS = 30.4


def plot_outlook(
    fitted: FittedForecaster,
    sales: pl.LazyFrame | None,
    plan: pl.DataFrame | None,
    levels: list[float],
    selection: dict[str, Any],
    axes: "Axes | None",
    threads: int,
) -> "Axes":
    """Draw the sales and forecast of the rows whose ids and labels are those of `selection`."""
    chosen = {name: str(value) for name, value in selection.items()}
    title = ", ".join(f"{name} {value}" for name, value in chosen.items()) or "all sales"
    totals = totals_over(fitted, plan, levels, threads, ["all"], partial(_selected, fitted, chosen))
    if totals.is_empty():
        raise InputError(f"Nothing is forecast for {title}. Check it, or give a plan.")
    history = pl.DataFrame()
    if sales is not None:
        past = _selected(fitted, chosen, sales)
        history = streamed(past.group_by("date").agg(pl.sum("units"))).sort("date")
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(figsize=(8, 3.5), layout="constrained")
    draw_outlook(axes, history, totals, levels)
    axes.set_title(title, parse_math=False)
    axes.set_ylabel(f"Units a {fitted.calendar.period}")
    axes.legend(frameon=False)
    return axes


def _selected(
    fitted: FittedForecaster, selection: dict[str, str], rows: pl.LazyFrame
) -> pl.LazyFrame:
    """Keep the rows whose ids or labels have the values of `selection`."""
    mode_of_label = {label: mode for mode, label in fitted.layout.modes.items()}
    for name, value in selection.items():
        if name in fitted.layout.ids:
            rows = rows.filter(pl.col(name) == value)
        elif name in mode_of_label:
            mode = fitted.mode(mode_of_label[name])
            pairs = streamed(
                rows.select(pl.selectors.by_name(mode.name, name, require_all=False)).unique()
            )
            members = pairs[mode.name].unique()
            wanted = members.filter(mode.labels_of(members, pairs) == value)
            rows = rows.filter(pl.col(mode.name).is_in(wanted.implode()))
        else:
            choices = ", ".join([*fitted.layout.ids, *fitted.layout.labels])
            raise InputError(f"The sales have no {name}. Choose by {choices}.")
    return rows


def draw_outlook(
    axes: "Axes", history: pl.DataFrame, totals: pl.DataFrame, levels: list[float]
) -> None:
    """Draw `units` by date, and then `totals` of one key with a band for each level."""
    if len(history):
        axes.plot(history["date"], history["units"], color=INK, linewidth=1.4, label="Sales")
    axes.plot(totals["date"], totals["forecast"], ".-", color=BLUE, markersize=4, label="Forecast")
    for level in levels if len(totals) else []:
        ends = (totals["date"], *totals[list(bound_names(level))])
        # The wider the band, the paler.
        style = {"color": BLUE, "alpha": 0.42 - 0.28 * level / 100, "label": f"{level:g}% range"}
        if len(totals) > 1:
            axes.fill_between(*ends, linewidth=0, **style)  # type: ignore[arg-type]
        else:
            axes.vlines(*ends, linewidth=9, **style)  # type: ignore[arg-type]
    style_dates(axes)


def style_dates(axes: "Axes") -> None:
    """Label an x axis of dates, and a y axis that reaches zero."""
    from matplotlib.dates import DateFormatter, DayLocator, MonthLocator, YearLocator
    from matplotlib.ticker import EngFormatter, MaxNLocator

    # The limits are in days. A single date would else stand in the middle of four years.
    days = axes.dataLim.width
    if days == 0:
        axes.set_xlim(axes.dataLim.x0 - 20, axes.dataLim.x0 + 20)
    inches = axes.bbox.width / axes.figure.dpi
    months_per_label = days / MONTH_DAYS / (LABELS_PER_INCH * inches)
    if months_per_label > 6:
        axes.xaxis.set_major_locator(YearLocator(int(months_per_label / 18) + 1))
        axes.xaxis.set_major_formatter(DateFormatter("%Y"))
    elif 0 < months_per_label < 0.5 and _shortest_step(axes) < 28:
        step = next(step for step in (1, 2, 7, 14, 28) if step >= MONTH_DAYS * months_per_label)
        axes.xaxis.set_major_locator(DayLocator(interval=step))
        axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    else:
        step = next(step for step in (1, 2, 3, 6) if not step < months_per_label)
        axes.xaxis.set_major_locator(MonthLocator(range(1, 13, step)))
        axes.xaxis.set_major_formatter(DateFormatter("%b %Y"))
    low, high = min(axes.dataLim.y0, 0), max(axes.dataLim.y1, 0)
    axes.set_ylim(1.08 * low, 1.08 * high or 1)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(EngFormatter(sep="") if axes.dataLim.y1 > 5e3 else "{x:,g}")
    axes.spines[["top", "right"]].set_visible(False)


def _shortest_step(axes: "Axes") -> float:
    """Return the fewest days between two points of the chart's lines."""
    days = [
        np.asarray(line.get_xydata())[:, 0]
        for line in axes.lines
        if line.get_transform() is axes.transData
    ]
    return float(np.diff(np.unique(np.concatenate([[], *days]))).min(initial=np.inf))
