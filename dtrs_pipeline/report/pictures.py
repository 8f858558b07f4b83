"""Charts as addresses that hold their own SVG. No user's text goes into one."""

import base64
import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import polars as pl

from dtrs_model.decisions.demand.charts import BLUE, INK, draw_outlook, style_dates
from dtrs_model.uncertainty.levels import BANDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Width and height in inches. The small size can be read on a phone.
WIDE = (10.0, 3.2)
SMALL = (4.6, 2.4)
# In the order of the `.line-N` keys in the templates.
COLOURS = (BLUE, "#c2570c", "#6e7781", "#2c8a4b", "#8250df")
# Fixed ids and no date, so that equal charts give equal bytes.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dtrs", "font.size": 10, "axes.edgecolor": "#aaa"}


def outlook(history: pl.DataFrame, totals: pl.DataFrame, size: tuple[float, float] = SMALL) -> str:
    """Draw the sales so far, and the forecast `totals` with their bands."""
    return _picture(lambda axes: draw_outlook(axes, history, totals, BANDS), size)


def lines(table: pl.DataFrame, as_percent: bool = False, targets: tuple[float, ...] = ()) -> str:
    """Draw a line for each column after `date`, and a dotted one at each of the `targets`."""

    def draw(axes: "Axes") -> None:
        for number, column in enumerate(table.drop("date")):
            colour = COLOURS[number % len(COLOURS)]
            axes.plot(table["date"], column.to_numpy(), ".-", color=colour, markersize=4)
            if number < len(targets):
                axes.axhline(targets[number], color=colour, linestyle=":", linewidth=1)
        style_dates(axes)
        if as_percent:
            axes.yaxis.set_major_formatter("{x:.0%}")

    return _picture(draw, SMALL)


def fit_and_forecast(means: pl.DataFrame, test: pl.DataFrame) -> str:
    """Draw actual against fitted `means`, with the bands that the `test` periods have."""

    def draw(axes: "Axes") -> None:
        axes.plot(means["date"], means["forecast"], color=BLUE, linewidth=1)
        axes.axvline(test["date"][0], color=INK, linestyle=":", linewidth=1)
        bounded = "upper_95" in test.columns and test["upper_95"].count()
        draw_outlook(axes, means, test, BANDS if bounded else [])

    return _picture(draw, SMALL)


def _picture(draw: Callable[["Axes"], None], size: tuple[float, float]) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    width, height = size
    image = io.BytesIO()
    with rc_context(STYLE):  # type: ignore[arg-type]
        # Fixed margins, because a layout engine would draw everything twice.
        figure = Figure(size)
        axes = figure.add_axes((0.55 / width, 0.3 / height, 1 - 0.9 / width, 1 - 0.4 / height))
        draw(axes)
        figure.savefig(
            image, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
