"""The items that a user asks about, matched to the stores and products of the sales."""

from numbers import Real

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import as_text
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.spelling import respelled


def with_known_ids(
    fitted: FittedForecaster, rows: pl.DataFrame, fix: str
) -> tuple[pl.DataFrame, list[str]]:
    """Return `rows` with their `store` and `product` first, as the sales spell them, and notices.

    Either column may be missing where the sales have just one store or product. Otherwise the
    error ends with `fix`, in which `{}` stands for the missing name.
    """
    for name in SERIES:
        members = fitted.mode(name).members
        if name in rows.columns:
            rows = rows.with_columns(as_text(rows[name]))
        elif len(members) == 1:
            rows = rows.with_columns(pl.lit(members[0]).alias(name))
        else:
            raise InputError(
                f"The sales have {len(members):,} {name}s, such as {members[0]}. {fix.format(name)}"
            )
    return respelled(rows.select(*SERIES, pl.exclude(SERIES)), fitted.spellings)


def named_item(
    fitted: FittedForecaster, store: str | int | None, product: str | int | None, fix: str
) -> tuple[pl.DataFrame, list[str]]:
    """Return one item as a row, like `with_known_ids`. None stands for the only one there is."""
    ids = {"store": store, "product": product}
    given = {name: member for name, member in ids.items() if member is not None}
    for name, member in given.items():
        if not isinstance(member, str | Real):
            raise InputError(f"{name} is a {type(member).__name__}; give one id.")
    rows, notices = with_known_ids(fitted, pl.DataFrame({"row": [0]} | given), fix)
    return rows.drop("row"), notices
