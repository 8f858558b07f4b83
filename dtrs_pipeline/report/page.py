"""Templates, and the way that figures are written in them. Every value is escaped."""

from base64 import b64encode
from datetime import date
from decimal import ROUND_HALF_UP, Decimal
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Any

import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.runtime import Context

NOTHING = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"


def render(template: str, **values: Any) -> str:
    """Fill a template. Tables reach it as lists of rows."""
    context = {
        name: value.to_dicts() if isinstance(value, pl.DataFrame) else value
        for name, value in values.items()
    }
    return _environment().get_template(template).render(context)


def script(name: str) -> dict[str, str]:
    """Return a script's `text`, and the `hash` by which the page allows it and no other."""
    text = files(__package__).joinpath("templates", name).read_text("utf-8")
    return {"text": text, "hash": b64encode(sha256(text.encode()).digest()).decode()}


def units(value: float | None) -> str:
    """Write three digits at most, since no forecast is surer than that."""
    if value is None:
        return NOTHING
    rounded = float(f"{value:.3g}")
    return (f"{rounded:,.0f}" if abs(rounded) >= 10 else f"{rounded:.1f}").replace("-", MINUS)


def figure(value: float | None, sign: str = "") -> str:
    """Write whole units from 100 on, and one decimal below. With the `sign` "+", a rise has one."""
    if value is None:
        return NOTHING
    # Halves are rounded away from zero, as a browser and a spreadsheet do.
    step = Decimal(1) if abs(value) >= 100 else Decimal("0.1")
    rounded = Decimal(str(value)).quantize(step, ROUND_HALF_UP)
    return f"{rounded:{sign},}".removesuffix(".0").replace("-", MINUS) if rounded else "0"


def percent(share: float | None, sign: str = "") -> str:
    """Write a share in whole percent. With the `sign` "+", a rise shows one too."""
    if share is None:
        return NOTHING
    return "0%" if abs(share) < 0.005 else f"{share:{sign},.0%}".replace("-", MINUS)


@pass_context
def when(context: Context, day: date) -> str:
    """Write the date of one of the page's periods."""
    forms = {"month": f"{day:%b %Y}", "week": f"{day.day} {day:%b %Y}"}
    return forms.get(context["period"], f"{day:%a} {day.day} {day:%b %Y}")


def short(text: str, most: int = 120) -> str:
    return text if len(text) <= most else f"{text[:most]}\N{HORIZONTAL ELLIPSIS}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters |= {"units": units, "percent": percent, "when": when, "short": short}
    environment.filters["figure"] = figure
    environment.filters["whole"] = "{:,.0f}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
