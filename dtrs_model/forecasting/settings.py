"""The settings of a `Forecaster`."""

from dataclasses import dataclass
from typing import Literal, get_args

from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.common.limits import MOST_HORIZON
from dtrs_model.forecasting.search import Search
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
        refuse_unless_whole("horizon", self.horizon, 1)
        refuse_unless_whole("seed", self.seed, 0)
        if self.horizon > MOST_HORIZON:
            raise InputError(f"horizon is {self.horizon}; the limit is {MOST_HORIZON} months.")
