"""The roles of a table's columns."""

from collections.abc import Mapping
from dataclasses import dataclass

from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored


@stored("columns", "modes", "time", "time_group", "target")
@dataclass(frozen=True)
class Columns:
    """Which columns of a table hold the modes, the time and the target.

    Args:
        modes: Each mode's id column, mapped to the column that labels its subgroups, or to None
            for a mode with a single subgroup.
        time: The column of times: numbers or dates, at any spacing.
        time_group: The column that labels each time's subgroup, such as its month of the year.
        target: The column of values to forecast.

    Raises:
        InputError: If there is no mode, or the modes, time and target share a column.

    Example:
        >>> from dtrs_model import Columns
        >>> columns = Columns({"store": "market", "promotion": None}, time_group="month")
        >>> columns.time, columns.target
        ('date', 'units')
    """

    modes: Mapping[str, str | None]
    time: str = "date"
    time_group: str | None = None
    target: str = "units"

    def __post_init__(self) -> None:
        if not isinstance(self.modes, Mapping) or not self.modes:
            raise InputError('modes maps id columns to label columns, as in {"store": "market"}.')
        object.__setattr__(self, "modes", dict(self.modes))
        roles = [*self.keys, self.target]
        if len(set(roles)) < len(roles):
            raise InputError(f"Modes, time and target need a column each; got {roles}.")

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row: the ids of the modes, and the time.

        Example:
            >>> from dtrs_model import Columns
            >>> Columns({"store": "market", "promotion": None}).keys
            ['store', 'promotion', 'date']
        """
        return [*self.modes, self.time]

    @property
    def labels(self) -> list[str]:
        """The columns that label subgroups, of the modes and of the time.

        Example:
            >>> from dtrs_model import Columns
            >>> Columns({"store": "market", "promotion": None}, time_group="month").labels
            ['market', 'month']
        """
        return [name for name in (*self.modes.values(), self.time_group) if name is not None]
