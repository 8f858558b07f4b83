"""The roles that a table is read for, and the columns that were found for them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from dtrs_pipeline.readers.cells.fiscal import Kind
from dtrs_pipeline.readers.cells.names import is_named, meanings_in
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.roles.wide import date_columns, is_broken
from dtrs_pipeline.settings import Settings

# As columns.product: each column of figures is a product. As columns.units: they are all units.
EVERY_COLUMN = "*"
# The store or product of a table that has just one, and of an order's line that names none.
ONLY_ONE, UNKNOWN = "all", "unknown"


@dataclass(frozen=True)
class FillDown:
    """Columns whose empty cells repeat the one above: within an `order`, or else in an outline."""

    places: tuple[int, ...] = ()
    order: int | None = None
    blank_order_continues: bool = False


@dataclass(frozen=True)
class Telltales:
    """The places of the columns that could show a line to be no sale.

    Attributes:
        amounts: Money of any kind.
        revenues: Those of `amounts` that are named as the revenue.
        kinds: Text with few values, of which one may be `Refund`.
        statuses: Text that may give the status or kind of a line.
    """

    amounts: tuple[int, ...] = ()
    revenues: tuple[int, ...] = ()
    kinds: tuple[int, ...] = ()
    statuses: tuple[int, ...] = ()

    @property
    def places(self) -> list[int]:
        return list(dict.fromkeys([*self.amounts, *self.kinds, *self.statuses]))


@dataclass
class Roles:
    """Where a table has each role.

    Attributes:
        places: The place of each role's column.
        wide: In a wide table, what each column of units stands for.
        across: The role that those headers play: `date`, `product` or, in a stock list, `store`.
        kind: Whether dates such as 202305 number weeks or periods.
        first_month, year_offset: The month with which a fiscal year starts, and what to add to
            that year's number for the calendar year of that month.
        by_month: Whether each date stands for a month, if anything but the dates shows that.
        description: The column that names a product where its code is empty.
        caption: The column that describes a product to people.
        order_totals: Whether each order has a line without a product that sums its others.
        telltales: The columns that may show a line to be a return, or cancelled.
        covariates: The place of each price, driver and further figure. A line does not need these.
        by_store: In a stock list with a column for each store, the places of its further counts.
        bins: The columns that tell apart a stock list's lines of one item.
        unused: The columns that hold something, and have no role.
        transactions: Whether other columns show the lines to be single sales, to be summed.
    """

    places: dict[str, int]
    wide: dict[int, str] = field(default_factory=dict)
    across: str = "date"
    kind: Kind | None = None
    first_month: int = 1
    year_offset: int = 0
    by_month: bool | None = None
    description: int | None = None
    caption: int | None = None
    order_totals: bool = False
    telltales: Telltales = field(default_factory=Telltales)
    covariates: dict[str, int] = field(default_factory=dict)
    by_store: dict[str, dict[str, int]] = field(default_factory=dict)
    bins: tuple[int, ...] = ()
    unused: list[int] = field(default_factory=list)
    transactions: bool = False
    fill_down: FillDown = FillDown()
    notes: list[str] = field(default_factory=list)

    @property
    def needed(self) -> list[int]:
        helpers = (place for place in (self.description, self.fill_down.order) if place is not None)
        return [*self.places.values(), *self.wide, *self.places_by_store, *self.bins, *helpers]

    @property
    def places_by_store(self) -> list[int]:
        return [place for places in self.by_store.values() for place in places.values()]


@dataclass(frozen=True)
class Wanted:
    """The roles that a table must have and may have. Sales need no product: they may have one.

    Attributes:
        known: The stores and products of the sales, by which a list's columns of ids are told.
        named: Columns that the user has named for this table alone, by role.
    """

    settings: Settings
    required: Sequence[str]
    optional: Sequence[str] = ()
    with_covariates: bool = False
    known: Mapping[str, Collection[str]] = field(default_factory=dict)
    named: Mapping[str, str] = field(default_factory=dict)

    @property
    def given(self) -> dict[str, str]:
        return {**self.settings.columns, **self.named}

    @property
    def roles(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    @property
    def is_sales(self) -> bool:
        return "units" in self.required

    @property
    def is_stock(self) -> bool:
        return "on_hand" in self.required

    @property
    def figure(self) -> str:
        """The role of the number without which a line says nothing."""
        return "on_hand" if self.is_stock else "units"

    def fit(self, header: Sequence[str]) -> float:
        """Score a row as this table's header: the share of the required roles that it names."""
        free, found = dict(enumerate(header)), set()
        for role in sorted(self.required, key=lambda role: role == "product"):
            places = [place for place, name in free.items() if self._names(role, name)]
            if places:
                found.add(role)
                del free[places[0]]
        wide = date_columns(header) if self.is_sales and "date" not in found else {}
        if self.is_sales and any(is_named("year", name) for name in header):
            wide = date_columns(header, beside_year=True) or wide
        if wide and (len(wide) > 1 or "product" in found):
            # A title may name a product and two dates. A true header further down wins over it.
            found |= {"date", "units"}
            return len(found) / len(self.required) - 0.01 * is_broken(header, wide)
        return len(found) / len(self.required)

    def _names(self, role: str, header: str) -> bool:
        if (given := self.given.get(role)) and plain(given) == plain(header):
            return True
        if role == "date" and (re.search(r"\d\d", header) or not meanings_in(header) & _DATE_WORDS):
            return False
        return is_named(role, header)


_DATE_WORDS = {"date", "day", "week", "month", "period", "time", "created"}
