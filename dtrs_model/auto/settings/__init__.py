"""Every constant that decides a fit of `auto`, gathered in `AutoSettings`.

They are not options for users. They are here so that a benchmark can vary one, or leave a part out:

    settings = AutoSettings(factors=FactorSettings(rank=12), without=("launch curve",))

`benchmarks/holdouts.py` does so from its command line, with `--set` and `--without`.

A model file does not hold the settings. So a constant that *forecasting* reads is not among them:
it stands at the top of its part's module, and changing it changes what saved models forecast.

The comment on a constant, here or there, says what it trades off. Unless it tells of a result, take
the value as set by judgement: no search for it is on record.

A length in months that is marked *graded* is shorter for weeks and days (`Calendar.graded`). One
month becomes one period, a year stays a year, and 5 months become 13 weeks or 46 days.
"""

from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Self

from dtrs_model.auto.settings.cleaning import (
    ImputationSettings,
    OutlierSettings,
    ResidualSettings,
    SpikeSettings,
    StockOutSettings,
    ZeroRunSettings,
)
from dtrs_model.auto.settings.drivers import DriverSettings
from dtrs_model.auto.settings.dynamics import DynamicSettings
from dtrs_model.auto.settings.effects import EffectSettings, Weighting
from dtrs_model.auto.settings.newcomers import (
    AttributeSettings,
    ColdStartSettings,
    LaunchSettings,
    PairingSettings,
)
from dtrs_model.auto.settings.offers import OfferSettings
from dtrs_model.auto.settings.submodels import FactorSettings, TreeSettings
from dtrs_model.auto.settings.validation import BlendSettings, IntervalSettings, ValidationSettings
from dtrs_model.auto.settings.yearly import YearlySettings


@dataclass(frozen=True)
class AutoSettings:
    """The constants of each part, and what to fit `without`: see `fitting.OPTIONAL`."""

    without: tuple[str, ...] = ()

    weighting: Weighting = Weighting()
    outliers: OutlierSettings = OutlierSettings()
    stock_outs: StockOutSettings = StockOutSettings()
    zero_runs: ZeroRunSettings = ZeroRunSettings()
    imputation: ImputationSettings = ImputationSettings()
    residuals: ResidualSettings = ResidualSettings()
    spikes: SpikeSettings = SpikeSettings()
    drivers: DriverSettings = DriverSettings()
    yearly: YearlySettings = YearlySettings()
    effects: EffectSettings = EffectSettings()
    launches: LaunchSettings = LaunchSettings()
    dynamics: DynamicSettings = DynamicSettings()
    factors: FactorSettings = FactorSettings()
    trees: TreeSettings = TreeSettings()
    pairings: PairingSettings = PairingSettings()
    cold_starts: ColdStartSettings = ColdStartSettings()
    attributes: AttributeSettings = AttributeSettings()
    validation: ValidationSettings = ValidationSettings()
    blend: BlendSettings = BlendSettings()
    intervals: IntervalSettings = IntervalSettings()
    offers: OfferSettings = OfferSettings()

    def uses(self, name: str) -> bool:
        return name not in self.without

    def without_cleaning(self) -> Self:
        """Leave out what infers that sales are not demand, as `Forecaster(cleaning=False)` asks."""
        return replace(self, without=(*self.without, "outliers", "zero runs", "spikes"))

    def changed(self, path: str, value: Any) -> Self:
        """Return these settings with one constant changed.

        Example:
            >>> AutoSettings().changed("drivers.windows.months", 8).drivers.windows.months
            8
        """
        return _changed(self, path, value)


def _changed(settings: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    names = vars(settings) if is_dataclass(settings) else {}
    if name not in names:
        raise ValueError(f"There is no setting {name!r} among {list(names)}.")
    return replace(settings, **{name: _changed(names[name], rest, value) if rest else value})
