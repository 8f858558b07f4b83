"""Matplotlib itself, which is slow to import. The side process runs this."""

import io
from typing import Any, Literal

Kind = Literal["lines", "bars"]

MOST_TICKS = 4
# A line of this many points or more has no markers, which would run together.
MOST_MARKERS = 200
# The share of the space between two labels that their bars fill.
BARS_WIDTH = 0.8
# Left, bottom, width and height, as shares. Fitting them to the labels would double the time.
AXES = (0.11, 0.17, 0.67, 0.72)


def png(title: str, columns: dict[str, list[Any]], kind: Kind) -> bytes:
    """Draw a line or bars for each of the `columns` but the first, which is the x axis."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6.4, 2.9), dpi=90)
    axes = figure.add_axes(AXES)
    (x_name, x), *series = columns.items()
    if kind == "bars":
        width = BARS_WIDTH / len(series)
        for number, (name, values) in enumerate(series):
            offset = (number + 0.5) * width - BARS_WIDTH / 2
            heights = [float("nan") if value is None else value for value in values]
            axes.bar([place + offset for place in range(len(x))], heights, width, label=name)
        axes.set_xticks(range(len(x)), x)
    else:
        marker = "." if len(x) < MOST_MARKERS else ""
        for name, values in series:
            filled = [row for row, value in enumerate(values) if value is not None]
            points = [x[row] for row in filled], [values[row] for row in filled]
            axes.plot(*points, marker=marker, label=name)
        has_fractions = any(isinstance(value, float) for value in x)
        axes.xaxis.set_major_locator(MaxNLocator(MOST_TICKS, integer=not has_fractions))
    axes.set(title=title, xlabel=x_name)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")

    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def prepare_to_draw() -> None:
    """Load the library and its fonts."""
    png("", {"x": [0], "y": [0]}, "lines")
