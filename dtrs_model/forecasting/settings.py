"""The settings of a `Forecaster`."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from dtrs_model.errors import InputError
from dtrs_model.forecasting.search import Search
from dtrs_model.limits import MOST_HORIZON
from dtrs_model.panel.absent import Absent

Preset = Literal["auto", "paper"]


@dataclass(frozen=True)
class ForecasterSettings:
    """The settings that decide a fit. `Forecaster` describes each."""

    preset: Preset
    horizon: int
    absent: Absent
    context: dict[str, str | None]
    search: Search
    seed: int

    def __post_init__(self) -> None:
        for name, choices in (("preset", get_args(Preset)), ("absent", get_args(Absent))):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}; use one of {choices}.")
        for name, least in (("horizon", 1), ("seed", 0)):
            if not isinstance(value := getattr(self, name), Integral) or int(value) < least:
                raise InputError(f"{name} is {value!r}; use a whole number from {least}.")
        if self.horizon > MOST_HORIZON:
            raise InputError(f"horizon is {self.horizon}; the limit is {MOST_HORIZON} months.")
