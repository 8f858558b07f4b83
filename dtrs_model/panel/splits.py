"""Periods split by time: the earliest to train on, and the last held out."""

from collections.abc import Iterable
from datetime import date

from dtrs_model.common.errors import InputError
from dtrs_model.panel.calendar import Period

SPLITS = ("train", "validation", "test")


def split_periods(
    dates: Iterable[date], period: Period, horizon: int, held_out: int = 2
) -> list[list[date]]:
    """Cut periods into those for training and `held_out` later spans of `horizon` periods.

    On short history the spans shrink, so that none is longer than the one for training.
    """
    ordered = sorted(set(dates))
    size = min(horizon, len(ordered) // (held_out + 1))
    if size < 1:
        raise InputError(
            f"The sales cover {len(ordered)} complete {period}(s). At least {held_out + 1} are "
            "needed, so that some can be held out. Add more history."
        )
    end = len(ordered) - held_out * size
    return [
        ordered[:end],
        *(ordered[start : start + size] for start in range(end, len(ordered), size)),
    ]
