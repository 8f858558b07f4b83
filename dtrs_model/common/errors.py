"""The errors and warnings that users of the library can meet."""

from numbers import Integral

# Far above real use, so that a mistyped rank is refused at once.
MOST_RANK = 100


class InputError(ValueError):
    """A table, file or setting cannot be used. The message says what, where and the fix."""


class ConvergenceWarning(UserWarning):
    """The solver reached `max_iter` before its stopping rule held."""


class CollapseWarning(UserWarning):
    """Every individual factor shrank to zero, so only subgroups drive the forecasts."""


class DataWarning(UserWarning):
    """Something in the sales or a plan is likely to mislead the model."""


def refuse_unless_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; use a whole number from {least}.")


def refuse_newer_format(place: object, found: int, known: int) -> None:
    if found > known:
        raise InputError(
            f"{place} has format {found}, and this dtrs reads up to {known}. Upgrade dtrs."
        )
