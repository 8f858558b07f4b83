"""Lines that leave an id empty, as those of orders and calendars do."""

from dataclasses import dataclass, field
from functools import partial

import polars as pl

from dtrs_model.common.tables import as_text
from dtrs_pipeline.readers.roles.sample import NOTHING
from dtrs_pipeline.readers.roles.wanted import ONLY_ONE, UNKNOWN, Roles

ZERO = r"^\s*0+(?:[.,]0*)?\s*$"


@dataclass
class BlankIds:
    """Mends what can be mended without a guess. `names` are those of the table's columns."""

    roles: Roles
    names: list[str]
    is_plan: bool = False
    notes: list[str] = field(default_factory=list)

    def mended(self, rows: pl.DataFrame) -> pl.DataFrame:
        roles, places = self.roles, self.roles.places
        if self.is_plan and "store" in places:
            dated = pl.col(str(places.get("date", places.get("year")))).is_not_null()
            where = dated & _blank(places["store"], NOTHING)
            return self._fill(rows, "store", where, ONLY_ONE, "hold for all stores")
        product = rows.get_column(str(places.get("product")), default=pl.Series())
        if not (roles.transactions or product.null_count()):
            return rows
        # A row without a date may be a total, which must stay as it is to be known for one.
        day = as_text(rows[str(places["date"])]) if "date" in places else None
        dated = pl.lit(True if day is None else day.str.contains(r"\d").fill_null(False))
        # Only orders write a dash for an id that they lack.
        blank = partial(_blank, pattern=NOTHING if roles.transactions else r"^\s*$")
        if "product" in places and "units" in places:
            bare, units = dated & blank(places["product"]), pl.col(str(places["units"]))
            none = units.cast(pl.String).str.contains(ZERO).fill_null(False)
            if roles.transactions:
                none |= blank(places["units"]) | roles.order_totals
            if len(kept := rows.filter(~(bare & none))) < len(rows):
                what = "are their orders' totals" if roles.order_totals else "have no units"
                self.notes.append(f"Lines without a product that {what} are passed over.")
                return self.mended(kept)
        if roles.description is not None:
            text, header = as_text(rows[str(roles.description)]), self.names[roles.description]
            where = dated & blank(places["product"]) & ~blank(roles.description)
            rows = self._fill(rows, "product", where, text, f"go by their {header!r}")
        for role in ("store", "product") if roles.transactions else ():
            if role in places:
                where = dated & blank(places[role])
                rows = self._fill(rows, role, where, UNKNOWN, f"count under {UNKNOWN!r}")
        return rows

    def _fill(
        self, rows: pl.DataFrame, role: str, where: pl.Expr, value: pl.Series | str, outcome: str
    ) -> pl.DataFrame:
        if not rows.select(where.any()).item():
            return rows
        own = as_text(rows[str(self.roles.places[role])])
        self.notes.append(f"Lines with an empty {self.names[int(own.name)]!r} {outcome}.")
        return rows.with_columns(pl.when(where).then(pl.lit(value)).otherwise(own).alias(own.name))


def _blank(place: int, pattern: str) -> pl.Expr:
    return pl.col(str(place)).cast(pl.String).str.contains(pattern).fill_null(True)
