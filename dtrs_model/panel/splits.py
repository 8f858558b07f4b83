"""Splits by time."""

from collections.abc import Iterable
from datetime import date

from dtrs_model.common.errors import InputError

SPLITS = ("train", "validation", "test")


def split_months(months: Iterable[date], horizon: int, held_out: int = 2) -> list[list[date]]:
    """Cut months into training months and `held_out` later spans of `horizon` months.

    On short history the spans shrink, so that none is longer than the training months.
    """
    ordered = sorted(set(months))
    size = min(horizon, len(ordered) // (held_out + 1))
    if size < 1:
        raise InputError(
            f"The sales cover {len(ordered)} complete month(s). At least {held_out + 1} are "
            "needed, so that some can be held out. Add more history."
        )
    end = len(ordered) - held_out * size
    return [ordered[:end], *(ordered[at : at + size] for at in range(end, len(ordered), size))]
