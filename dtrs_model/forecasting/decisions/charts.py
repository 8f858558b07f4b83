"""History and forecast in one picture."""

from typing import TYPE_CHECKING

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.intervals import bound_names
from dtrs_model.common.tables import streamed
from dtrs_model.forecasting.fitted import FittedForecaster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, BLUE = "#30363d", "#1f66b3"


def selected(
    fitted: FittedForecaster, rows: pl.LazyFrame, selection: dict[str, str]
) -> pl.LazyFrame:
    """Keep the rows whose ids or labels have the values of `selection`."""
    owners = {label: mode for mode, label in fitted.layout.modes.items()}
    for name, value in selection.items():
        if name in fitted.layout.ids:
            rows = rows.filter(pl.col(name) == value)
        elif name in owners:
            mode = fitted.mode(owners[name])
            pairs = streamed(
                rows.select(pl.selectors.by_name(mode.name, name, require_all=False)).unique()
            )
            members = pairs[mode.name].unique()
            wanted = members.filter(mode.labels_of(members, pairs) == value)
            rows = rows.filter(pl.col(mode.name).is_in(wanted.implode()))
        else:
            known = ", ".join([*fitted.layout.ids, *fitted.layout.labels])
            raise InputError(f"The sales have no {name}. Choose by {known}.")
    return rows


def draw_outlook(
    axes: "Axes", history: pl.DataFrame, totals: pl.DataFrame, levels: list[float]
) -> None:
    """Draw monthly `units`, and then `totals` of one key with a band for each level."""
    if len(history):
        axes.plot(history["date"], history["units"], color=INK, linewidth=1.4, label="Sales")
    axes.plot(totals["date"], totals["forecast"], ".-", color=BLUE, markersize=4, label="Forecast")
    for level in levels if len(totals) else []:
        ends = (totals["date"], *totals[list(bound_names(level))])
        style = {"color": BLUE, "alpha": 0.42 - 0.28 * level / 100, "label": f"{level:g}% range"}
        if len(totals) > 1:
            axes.fill_between(*ends, linewidth=0, **style)  # type: ignore[arg-type]
        else:
            axes.vlines(*ends, linewidth=9, **style)  # type: ignore[arg-type]
    style_months(axes)


def style_months(axes: "Axes") -> None:
    """Label an x axis of months, and a y axis that reaches zero."""
    from matplotlib.dates import DateFormatter, MonthLocator, YearLocator
    from matplotlib.ticker import EngFormatter, MaxNLocator

    # The limits are in days. A single month would else stand in the middle of four years.
    if (days := axes.dataLim.width) == 0:
        axes.set_xlim(axes.dataLim.x0 - 20, axes.dataLim.x0 + 20)
    inches = axes.bbox.width / axes.figure.dpi
    if (months := days / 30.4 / (1.1 * inches)) > 6:
        axes.xaxis.set_major_locator(YearLocator(int(months / 18) + 1))
        axes.xaxis.set_major_formatter(DateFormatter("%Y"))
    else:
        step = next(step for step in (1, 2, 3, 6) if not step < months)
        axes.xaxis.set_major_locator(MonthLocator(range(1, 13, step)))
        axes.xaxis.set_major_formatter(DateFormatter("%b %Y"))
    low, high = min(axes.dataLim.y0, 0), max(axes.dataLim.y1, 0)
    axes.set_ylim(1.08 * low, 1.08 * high or 1)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(EngFormatter(sep="") if axes.dataLim.y1 > 5e3 else "{x:,g}")
    axes.spines[["top", "right"]].set_visible(False)
