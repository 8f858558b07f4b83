"""Synthetic sales of a garden centre, to be laid out as other systems export them."""

from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from tests.support.command import dtrs, panel_of


class Sale(NamedTuple):
    day: date
    shop: str
    code: str
    name: str
    units: int
    price: float

    @property
    def amount(self):
        return f"{self.units * self.price:.2f}"


GOODS = [("GR-10", "Rake", 14.95), ("GS-22", "Spade", 21.5), ("GH-35", "Hose reel", 39.99)]
MONTHS = [date(2021 + n // 12, n % 12 + 1, 1) for n in range(18)]
DAYS = [date(2021, 1, 1) + timedelta(n) for n in range(120)]
SUNDAYS = [date(2021, 1, 10) + timedelta(weeks=n) for n in range(51)]


def sales(days=MONTHS, shops=("Leeds", "York")):
    return [
        Sale(day, shop, code, name, 2 + (7 * d + 5 * s + 3 * g * g) % 13, price)
        for d, day in enumerate(days)
        for s, shop in enumerate(shops)
        for g, (code, name, price) in enumerate(GOODS)
    ]


ROWS = sales()
PLAIN = "{r.shop},{r.code},{r.day},{r.units}"
MONEY = PLAIN + ",{r.price},{r.amount}"


def table(header, line=PLAIN, rows=ROWS):
    return [header, *(line.format(r=row, n=n) for n, row in enumerate(rows))]


def write(folder, lines, settings="", name="export.csv", encoding="utf-8"):
    """Return the arguments with which `dtrs inspect` reads `lines`."""
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text("\n".join(lines) + "\n", encoding=encoding)
    (folder / "c.toml").write_text(settings, encoding="utf-8")
    return folder / name, "--config", folder / "c.toml"


def truth(rows, store="shop", product="code"):
    """Sum sales by month in plain Python. A mode that is None has the one member `all`."""
    sums = {}
    for row in rows:
        ids = (getattr(row, field) if field else "all" for field in (store, product))
        key = (*ids, str(row.day.replace(day=1)))
        sums[key] = sums.get(key, 0) + row.units
    return sums


def monthly(*arguments):
    rows = panel_of(*arguments).cast({"units": float})
    sums = rows.group_by("store", "product", "date").agg(pl.sum("units").round(6))
    return {tuple(key): units for *key, units in sums.iter_rows()}


def said(*arguments, status=0):
    return " ".join(dtrs("inspect", *arguments, status=status).output.split())
