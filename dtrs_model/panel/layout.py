"""The standard columns of a sales table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored

STANDARD_MODES = {"store": "market", "product": "category", "promotion": "promotion_group"}
REQUIRED = ("store", "product", "date", "units")
SERIES = ("store", "product")
NO_PROMOTION = "none"
UNLABELLED = "unlabelled"

Context = Mapping[str, str | None]


@stored("layout", "modes", "has_exposure")
@dataclass(frozen=True)
class Layout:
    """A table's modes, each with its label column or None, and whether it has exposure."""

    modes: dict[str, str | None]
    has_exposure: bool

    @classmethod
    def of(cls, names: Collection[str], context: Context) -> "Layout":
        """Find the standard columns among `names`, and add the further modes of `context`."""
        taken = {*STANDARD_MODES, *STANDARD_MODES.values(), *REQUIRED, "exposure"}
        if clashes := sorted(taken & {*context, *context.values()}):
            raise InputError(f"Context modes cannot use the standard column(s) {clashes}.")
        modes = {
            mode: label if label in names else None
            for mode, label in STANDARD_MODES.items()
            if mode in names or mode in REQUIRED
        }
        return cls(modes | dict(context), "exposure" in names)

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
    def columns(self) -> list[str]:
        return [*self.keys, "units", *["exposure"] * self.has_exposure, *self.labels]
