"""The errors and warnings that users of the library can meet."""

from numbers import Integral

# Far above real use, so that a mistyped rank is refused at once.
MAX_RANK = 100


class InputError(ValueError):
    """A table, file or setting cannot be used. The message says what, where and the fix.

    It is a `ValueError`.

    Example:
        >>> from dtrs_model import DTRS, InputError
        >>> try:
        ...     DTRS(rank=0)
        ... except InputError as error:
        ...     print(error)
        rank is 0; use a whole number from 1 to 100.
    """


class ConvergenceWarning(UserWarning):
    """The solver reached `max_iter` before its stopping rule held.

    The model can still be used. Raise `max_iter` or `tol` for it to converge.

    Example:
        >>> import warnings
        >>> from dtrs_model import DTRS, Simulation, simulate
        >>> data = simulate(Simulation(users=20, items=20))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = DTRS(penalty=1.0, max_iter=2, tol=0).fit(data.train, data.columns)
        >>> print(caught[0].category.__name__, caught[0].message, sep=": ")
        ConvergenceWarning: MBI did not converge in 2 iterations. Raise max_iter or tol.
    """


class CollapseWarning(UserWarning):
    """Every individual factor shrank to zero, so only subgroups drive the forecasts.

    All members of a subgroup then share one forecast. Lower the penalty.

    Example:
        >>> import warnings
        >>> from dtrs_model import DTRS, Simulation, simulate
        >>> data = simulate(Simulation(users=20, items=20))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = DTRS(penalty=1e5).fit(data.train, data.columns)
        >>> caught[0].category.__name__
        'CollapseWarning'
    """


class DataWarning(UserWarning):
    """Something in the sales or a plan is likely to mislead the model.

    The message says what was found, and what was done about it.

    Example:
        A mistyped date lies years after all other sales:

        >>> import warnings
        >>> from datetime import date
        >>> import polars as pl
        >>> from dtrs_model import Forecaster
        >>> from dtrs_model.datasets import synthetic_sales
        >>> sales = synthetic_sales()
        >>> stray = sales.tail(1).with_columns(date=date(2042, 12, 1))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     forecaster = Forecaster(horizon=3).fit(pl.concat([sales, stray]))
        >>> print(caught[0].category.__name__, str(caught[0].message).split(",")[0], sep=": ")
        DataWarning: The sales end on 2024-12-01
    """


def refuse_unless_whole(name: str, value: object, least: int) -> None:
    """Raise unless the setting `name` is a whole number from `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; use a whole number from {least}.")


def refuse_newer_format(place: object, version: int, newest: int) -> None:
    """Raise if a file or workspace has a format `version` above the `newest` that we read."""
    if version > newest:
        raise InputError(
            f"{place} has format {version}, and this dtrs reads up to {newest}. Upgrade dtrs."
        )
