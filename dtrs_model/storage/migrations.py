"""Earlier formats of the model file, brought to the present one as plain data.

Formats 1 to 3 mirrored the classes of their day. Each lacks some keys of the next, which are
filled in as empty.
"""

from collections.abc import Callable
from typing import Any

from dtrs_model.storage.schema import KIND

Data = dict[str, Any]


def migrated(state: Data, kind: str, version: int) -> Data:
    if version <= 3:
        state = {"DTRS": _dtrs, "Tuning": _tuning, "Forecaster": _forecaster}[kind](state)
    if version <= 4 and kind == "Forecaster":
        state = state | {"nixtla": None}
    if version <= 5 and kind == "Forecaster":
        state = _format_6(state)
    return state


def _format_6(old: Data) -> Data:
    """Only sales that were summed, or came with an exposure of their own, have one."""
    prices, record = old["covariates"]["prices"], old["record"]
    return old | {
        "first_period": None,
        "finer_sales": old["layout"]["has_exposure"],
        "layout": old["layout"] | {"has_paid_price": False},
        "covariates": old["covariates"] | {"prices": prices and prices | {"paid_share": []}},
        "offers": old["offers"] | {"steady": None},
        "record": record and record | {"fractional": None},
    }


def _as(kind: str, old: Data, /, **changed: Any) -> Data:
    return {KIND: kind} | old | changed


def _all(kind: str, old: list[Data]) -> list[Data]:
    return [_as(kind, each) for each in old]


def _any(convert: Callable[[Data], Data] | str, old: Data | None) -> Data | None:
    return old and (_as(convert, old) if isinstance(convert, str) else convert(old))


def _dtrs(old: Data) -> Data:
    timeline, solution = old["timeline"], old["solution"]
    covariance = _as("working_covariance", solution["covariance"])
    return _as(
        "dtrs",
        old,
        columns=_as("columns", old["columns"]),
        settings=_as("solver_settings", old["settings"]),
        modes=_all("mode", old["modes"]),
        timeline=_as("timeline", timeline, spline=_as("spline", timeline["spline"])),
        solution=_as(
            "solution", solution, terms=_all("term", solution["terms"]), covariance=covariance
        ),
        reaches=old.get("reaches"),
    )


def _dtrs_of_sales(old: Data) -> Data:
    return _dtrs(old | {"columns": old["columns"] | {"time": "period_", "time_group": "season_"}})


def _tuning(old: Data) -> Data:
    return _as(
        "tuning",
        old,
        calendar=_months(),
        last_period=old["last_month"],
        errors=_any("forecast_errors", old["misses"]),
        fit=_any(_dtrs_of_sales, old["fit"]),
        correlation=_any(_correlation, old.get("links")),
        unplanned_correlation=None,
        outcomes=None,
    )


def _correlation(old: Data) -> Data:
    return _as("error_correlation", old, over_time=None)


def _months() -> Data:
    return _as("calendar", {"period": "month", "week_start": 0, "dated_on": 0})


def _forecaster(old: Data) -> Data:
    settings, tuning, offers = old["settings"], _tuning(old["tuning"]), old["offers"]
    search = _as("search", settings["search"])
    none = dict.fromkeys(("prices", "holidays"))
    unset: Data = {"period": "month", "week_start": None, "drivers": [], "holidays": None}
    if settings["preset"] == "auto":
        model = _auto(old["model"])
    else:
        model = _as(
            "paper", {}, fit=_dtrs_of_sales(old["model"]), correlation=tuning["correlation"]
        )
    if exposures := old["exposures"]:
        usual = [[_as("grouping", grouping), means] for grouping, means in exposures["usual"]]
        exposures = _as("exposures", exposures, usual=usual)
    if record := old.get("record"):
        record = _as("track_record", record, offers=_as("grouping", record["offers"]), density=None)
    return _as(
        "forecaster",
        old,
        settings=_as("settings", settings, search=search, cleaning=True, **unset),
        covariates=_as("covariates", none, levels={}, price_columns=[], by_promotion={}),
        layout=_as("layout", old["layout"], prices=[], drivers=[], has_stock=False),
        calendar=_months(),
        modes=_all("mode", old["modes"]),
        tuning=tuning,
        model=model,
        offers=_as(
            "offers", offers, offers=_as("grouping", offers["offers"]), by_weekday=None, active=None
        ),
        exposures=exposures,
        record=record,
        adjustments=[],
        outcomes=None,
    )


def _auto(old: Data) -> Data:
    model = old["model"]
    launches = model["launches"]
    parts = [
        _as("rate", {}, rate=model["rate"]),
        _as("exposure", {}),
        _effects("offer", model["offer_levels"], needs_history=False),
        _effects("store and product", model["member_levels"]),
        _as("launches", launches, first=launches["month"]),
        _any("responses", model.get("responses")),
        *map(_dynamic_effect, model["shared"]),
    ]
    plain = {"by_price": None, "launch": 1.0}
    cold_starts = [
        _as("cold_start", each, effects=list(map(_effect, each["levels"])), **plain)
        for each in model["stand_ins"]
    ]
    inner = {
        "parts": list(filter(None, parts)),
        "submodels": {name: _submodel(each) for name, each in model["paths"].items()},
        "cold_starts": cold_starts,
        "set_aside": None,
        "young": None,
        "seen": {mode: _as("grouping", each) for mode, each in model["seen"].items()},
    }
    return _as(
        "auto",
        old,
        model=_as("auto_model", inner),
        calibrations=[
            # New stores and products came last, and all their scores reached a quarter further.
            _as("calibration", each, caution=[0.0, 0.25 * (kind > 1)])
            for kind, each in enumerate(old["calibrations"])
        ],
        support=None,
        errors=_any("forecast_errors", old.get("misses")),
        correlation=_any(_correlation, old.get("links")),
        unplanned_correlation=None,
    )


def _submodel(old: Data) -> list[Data]:
    parts = list(map(_dynamic_effect, old["layers"]))
    if factors := old["factors"]:
        terms, objectives = _all("term", factors["terms"]), factors.get("objectives", [])
        parts.append(_as("factors", factors, terms=terms, objectives=objectives))
        parts.append(_effects("series beside the factors", old["levels"]))
    return [*parts, _dynamic_effect(old["local"])]


def _effects(name: str, old: list[Data], needs_history: bool = True) -> Data:
    effects = list(map(_effect, old))
    return _as("effects", {}, name=name, effects=effects, needs_history=needs_history)


def _effect(old: Data) -> Data:
    return _as("effect", old, grouping=_as("grouping", old["grouping"]), variance=old.get("doubt"))


def _dynamic_effect(old: Data) -> Data:
    grouping, dynamics = _as("grouping", old["grouping"]), _as("dynamics", old["dynamics"])
    return _as("dynamic_effect", old, grouping=grouping, dynamics=dynamics, cycles={})
