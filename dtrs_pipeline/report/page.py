"""Templates, and the way that figures are written in them. Every value is escaped."""

from datetime import date
from decimal import MAX_PREC, ROUND_HALF_UP, Context, Decimal
from functools import cache
from typing import Any

import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context, runtime

NOTHING = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"
_UNIT, _TENTH, _HUNDREDTH = map(Decimal, ("1", "0.1", "0.01"))
_HALF_UP = Context(MAX_PREC, ROUND_HALF_UP)


def render(template: str, **values: Any) -> str:
    """Fill a template. Tables reach it as lists of rows."""
    context = {
        name: value.to_dicts() if isinstance(value, pl.DataFrame) else value
        for name, value in values.items()
    }
    return _environment().get_template(template).render(context)


def figure(value: float | None, sign: str = "") -> str:
    """Write whole units from 100 on, tenths from 1 on, and hundredths below.

    With the `sign` "+", a rise shows one too.
    """
    if value is None:
        return NOTHING
    return f"{rounded(value):{sign},}".replace("-", MINUS) if rounded(value) else "0"


def rounded(value: float) -> float:
    """Round as `figure` writes. Halves go away from zero, as in a browser and a spreadsheet."""
    step = _UNIT if abs(value) >= 100 else _TENTH if abs(value) >= 1 else _HUNDREDTH
    near = float(_HALF_UP.quantize(Decimal(str(value)), step))
    return int(near) if near.is_integer() else near


def percent(share: float | None, sign: str = "", decimals: int = 0) -> str:
    """Write a share in percent. With the `sign` "+", a rise shows one too."""
    if share is None:
        return NOTHING
    if round(100 * share, decimals) == 0:
        return f"{0:.{decimals}%}"
    return f"{share:{sign},.{decimals}%}".replace("-", MINUS)


@pass_context
def when(context: runtime.Context, day: date) -> str:
    """Write the date of one of the page's periods."""
    return period_name(day, context["period"])


def period_name(day: date, period: str) -> str:
    forms = {"month": f"{day:%b %Y}", "week": f"{day.day} {day:%b %Y}"}
    return forms.get(period, f"{day:%a} {day.day} {day:%b %Y}")


def short(text: str, most: int = 120) -> str:
    return text if len(text) <= most else f"{text[:most]}\N{HORIZONTAL ELLIPSIS}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
        # A template is filled once, so optimising it costs more than it saves.
        optimized=False,
    )
    environment.filters |= {"figure": figure, "percent": percent, "when": when, "short": short}
    environment.filters["whole"] = "{:,.0f}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
