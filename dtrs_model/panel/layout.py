"""The standard columns of a sales table."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored

# Each id column, with the label column that names its subgroups.
STANDARD_MODES = {"store": "market", "product": "category", "promotion": "promotion_group"}
REQUIRED = ("store", "product", "date", "units")
# What names an item, and so one series of sales.
SERIES = ("store", "product")
PRICES = ("price", "base_price")
# Revenue over units. Where lines are summed, `price` is a plain mean, as a plan would give it.
PAID_PRICE = "paid_price"
# What a unit costs the retailer, after any supplier's funding. It moves no forecast.
COST = "cost"
IN_STOCK = "in_stock"
# As a value of `in_stock`, this marks a row that an adjustment says not to learn from.
IGNORED = -1.0
# The names of what is worked out from the sales: columns, and the model's own covariates.
NO_DRIVERS = (
    *("exposure", "weight", "forecast", "line", "lines", "days", "copies", PAID_PRICE),
    *("regular price", "price cut", "price cut before", "price band", "general price level"),
    *("appeal of close rivals", "appeal of far rivals"),
    *("any holiday", "named holiday"),
)
NO_PROMOTION = "none"
UNLABELLED = "unlabelled"

# Further id columns, each with its label column or None.
Context = Mapping[str, str | None]


@stored(
    "layout",
    "modes",
    "has_exposure",
    "prices",
    "drivers",
    "has_stock",
    "has_paid_price",
    "has_cost",
)
@dataclass(frozen=True)
class Layout:
    """A table's modes, each with its label column or None, and its further columns."""

    modes: dict[str, str | None]
    has_exposure: bool
    prices: tuple[str, ...] = ()
    drivers: tuple[str, ...] = ()
    has_stock: bool = False
    has_paid_price: bool = False
    has_cost: bool = False

    @classmethod
    def of(cls, names: Collection[str], context: Context, drivers: Iterable[str] = ()) -> "Layout":
        """Find the standard columns and `drivers` among `names`, and add the modes of `context`."""
        taken = {*STANDARD_MODES, *STANDARD_MODES.values(), *REQUIRED, "exposure"}
        if clashes := sorted(taken & {*context, *context.values()}):
            raise InputError(f"Context modes cannot use the standard column(s) {clashes}.")
        modes = {
            mode: label if label in names else None
            for mode, label in STANDARD_MODES.items()
            if mode in names or mode in REQUIRED
        }
        free = set(names) - taken - {*context, *context.values()}
        prices = tuple(name for name in PRICES if name in free)
        drivers = tuple(name for name in drivers if name in free and name not in PRICES)
        return cls(
            modes=modes | dict(context),
            has_exposure="exposure" in names,
            prices=prices,
            drivers=drivers,
            has_stock=IN_STOCK in free,
            has_paid_price={PAID_PRICE, "price"} <= free,
            has_cost=COST in free and COST not in drivers,
        )

    @property
    def ids(self) -> list[str]:
        """The id columns: store, product, any promotion, and any context."""
        return list(self.modes)

    @property
    def item_ids(self) -> list[str]:
        """The ids but for the promotion: what several offers of one item have in common."""
        return [name for name in self.modes if name != "promotion"]

    @property
    def labels(self) -> list[str]:
        """The label columns, such as `category`."""
        return [label for label in self.modes.values() if label is not None]

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row."""
        return [*self.ids, "date"]

    @property
    def covariates(self) -> list[str]:
        """The columns that are known ahead, and that a plan may give."""
        return [*self.prices, *self.drivers]

    @property
    def details(self) -> list[str]:
        """The covariates, and the figures that move no forecast. Lines may lack them."""
        further = {IN_STOCK: self.has_stock, PAID_PRICE: self.has_paid_price, COST: self.has_cost}
        return [*self.covariates, *(name for name, present in further.items() if present)]

    @property
    def takes_cost(self) -> bool:
        """Whether a plan's `cost` gives a margin: there are prices, and the name is free."""
        return bool(self.prices) and COST not in (*self.ids, *self.labels, *self.drivers)

    def has_covariates_in(self, columns: Iterable[str]) -> bool:
        """Whether a table with these `columns` gives any price or driver."""
        return not set(self.covariates).isdisjoint(columns)

    def without_prices(self) -> "Layout":
        """Return the same layout with no columns of money."""
        return replace(self, prices=(), has_paid_price=False, has_cost=False)

    @property
    def columns(self) -> list[str]:
        """All of them, in the order of a checked panel."""
        exposure = ["exposure"] if self.has_exposure else []
        return [*self.keys, "units", *exposure, *self.labels, *self.details]


def check_drivers(drivers: Iterable[str], context: Context) -> None:
    """Refuse names that have another part to play."""
    taken = {*STANDARD_MODES, *STANDARD_MODES.values(), *REQUIRED, *context, *context.values()}
    for name in drivers:
        if name == "revenue":
            raise InputError("revenue is not known ahead, so it is no driver. It gives the price.")
        if name == IN_STOCK:
            raise InputError("in_stock is not known ahead, so it is no driver. It is read anyway.")
        if not isinstance(name, str) or not name or name in taken | {*NO_DRIVERS}:
            raise InputError(
                f"{name!r} cannot name a driver, since dtrs has its own use for that name. Leave "
                "it out, or rename the column."
            )
