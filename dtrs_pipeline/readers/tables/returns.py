"""Returns that an export writes with a positive quantity."""

from dataclasses import dataclass

import polars as pl

from dtrs_model.api.common import as_text

NEGATIVE = r"^[^\d]*[-(\u2212].*[1-9]|[1-9].*-\s*$"


@dataclass(frozen=True)
class Returns:
    """Lines whose `status` is one of `marks`, such as `Refund`, and whose `amount` is below 0."""

    status: int
    marks: tuple[str, ...]
    amount: int

    def with_signs(self, cells: pl.DataFrame, units: pl.Series) -> pl.Series:
        status, amount = (as_text(cells[str(place)]) for place in (self.status, self.amount))
        returned = status.str.strip_chars().is_in(self.marks) & amount.str.contains(NEGATIVE)
        return (-units.abs()).zip_with(returned.fill_null(False), units)
