"""The standard columns of a sales table."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored

STANDARD_MODES = {"store": "market", "product": "category", "promotion": "promotion_group"}
REQUIRED = ("store", "product", "date", "units")
SERIES = ("store", "product")
PRICES = ("price", "base_price")
# Revenue over units. Where lines are summed, `price` is a plain mean, as a plan would give it.
PAID_PRICE = "paid_price"
IN_STOCK = "in_stock"
# In its place, this marks a row that an adjustment says not to learn from.
IGNORED = -1.0
# The names of what is worked out from the sales: columns, and the model's own covariates.
NO_DRIVERS = (
    *("exposure", "weight", "forecast", "line", "lines", "days", "copies", PAID_PRICE),
    *("regular price", "price cut", "price cut before", "price band"),
    *("any holiday", "named holiday"),
)
NO_PROMOTION = "none"
UNLABELLED = "unlabelled"

Context = Mapping[str, str | None]


@stored("layout", "modes", "has_exposure", "prices", "drivers", "has_stock", "has_paid_price")
@dataclass(frozen=True)
class Layout:
    """A table's modes, each with its label column or None, and its further columns."""

    modes: dict[str, str | None]
    has_exposure: bool
    prices: tuple[str, ...] = ()
    drivers: tuple[str, ...] = ()
    has_stock: bool = False
    has_paid_price: bool = False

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
        own = tuple(name for name in drivers if name in free and name not in PRICES)
        paid = {PAID_PRICE, "price"} <= free
        return cls(modes | dict(context), "exposure" in names, prices, own, IN_STOCK in free, paid)

    @property
    def ids(self) -> list[str]:
        return list(self.modes)

    @property
    def labels(self) -> list[str]:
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
        """The covariates, and what is known only afterwards. Lines may lack them."""
        return [*self.covariates, *[IN_STOCK] * self.has_stock, *[PAID_PRICE] * self.has_paid_price]

    def without_prices(self) -> "Layout":
        return replace(self, prices=(), has_paid_price=False)

    @property
    def columns(self) -> list[str]:
        exposure = ["exposure"] * self.has_exposure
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
