"""Charts, described for `scripts/charts.js` to draw. Users' text in them stays text.

Example:
    >>> errors = chart("Error by horizon", [line("Model", [1, 2], [0.2, 0.3])], unit="share")
"""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any, Literal

Chart = dict[str, Any]
Series = dict[str, Any]
# Dates make a time axis, numbers a linear one, and text one of categories.
Places = Iterable[date | float | str]
Values = Iterable[float | None]
# `main` is for this forecast, `sales` for what sold and `faint` for what they are set beside.
Colour = Literal["main", "sales", "faint", "orange", "green", "purple", "pink"]
COLOURS: tuple[Colour, ...] = ("main", "orange", "green", "purple", "pink", "sales")
# Keeps a page small. No chart shows more.
DIGITS = 6


def chart(
    title: str,
    series: Sequence[Series],
    unit: Literal["number", "share"] = "number",
    period: str | None = None,
    x_title: str | None = None,
) -> Chart:
    """Describe a chart. The `period` of its dates, if it has any, says how they are written."""
    return {"title": title, "series": series, "unit": unit, "period": period, "xTitle": x_title}


def line(name: str, x: Places, y: Values, colour: Colour = "main", dashed: bool = False) -> Series:
    return _series("line", name, x, colour, y=y) | {"dashed": dashed}


def bars(name: str, x: Places, y: Values, colour: Colour = "main") -> Series:
    return _series("bars", name, x, colour, y=y)


def band(name: str, x: Places, lower: Values, upper: Values, colour: Colour = "main") -> Series:
    return _series("band", name, x, colour, lower=lower, upper=upper)


def _series(kind: str, name: str, x: Places, colour: Colour, **figures: Values) -> Series:
    places = [place.isoformat() if isinstance(place, date) else place for place in x]
    rounded = {key: list(map(_rounded, values)) for key, values in figures.items()}
    return {"kind": kind, "name": name, "colour": colour, "x": places, **rounded}


def _rounded(value: float | None) -> float | None:
    """JSON has no NaN and no infinity."""
    if value is None or not abs(value) < float("inf"):
        return None
    return round(value) if abs(value) >= 10**DIGITS else float(f"{value:.{DIGITS}g}")
