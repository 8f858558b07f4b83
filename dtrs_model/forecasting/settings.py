"""The settings of a `Forecaster`."""

from dataclasses import dataclass
from typing import Literal, get_args

from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.forecasting.search import Search
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.attributes import check_attributes
from dtrs_model.panel.calendar import PERIODS, WEEKDAYS, Calendar, Period, Weekday
from dtrs_model.panel.layout import check_drivers
from dtrs_model.storage.schema import stored

Preset = Literal["auto", "paper"]


@stored(
    "settings",
    *("preset", "horizon", "absent", "context", "search", "seed", "period", "week_start"),
    *("drivers", "holidays", "cleaning", "attributes"),
)
@dataclass(frozen=True)
class ForecasterSettings:
    """The settings that decide a fit. `Forecaster` describes each."""

    preset: Preset
    horizon: int
    absent: Absent
    context: dict[str, str | None]
    search: Search
    seed: int
    period: Period
    week_start: Weekday | None
    drivers: tuple[str, ...] = ()
    holidays: str | None = None
    cleaning: bool = True
    attributes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        choices = {
            "preset": get_args(Preset),
            "absent": get_args(Absent),
            "period": PERIODS,
            "week_start": (None, *WEEKDAYS),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} is {getattr(self, name)!r}; use one of {allowed}.")
        if self.week_start and self.period != "week":
            raise InputError(f'week_start is for period="week", not {self.period!r}. Leave it out.')
        refuse_unless_whole("horizon", self.horizon, 1)
        refuse_unless_whole("seed", self.seed, 0)
        most = Calendar(self.period).longest_horizon
        if self.horizon > most:
            raise InputError(f"horizon is {self.horizon}; the limit is {most:,} {self.period}s.")
        check_drivers(self.drivers, self.context)
        check_attributes(self.attributes, self.drivers)
        if self.preset == "paper" and self.attributes:
            raise InputError("The paper preset has no attributes. Use auto, or drop them.")
        if self.preset == "paper" and (self.drivers or self.holidays):
            raise InputError("The paper preset has no drivers or holidays. Use auto, or drop them.")
