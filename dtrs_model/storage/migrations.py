"""Earlier formats of the model file, brought to the present one as plain data.

Formats 1 to 3 mirrored the classes of their day. Each lacks some keys of the next, which are
filled in as empty. Their records had no "$kind", so each function below from `_dtrs` on takes one
of them and returns it in format 4. Strings here are keys in files, and never change with the code.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from dtrs_model.storage.schema import KIND

Data = dict[str, Any]


def migrated(state: Data, kind: str, version: int) -> Data:
    """Bring the `state` of a `kind` of model from format `version` to the present one."""
    if version <= 3:
        state = {"DTRS": _dtrs, "Tuning": _tuning, "Forecaster": _forecaster}[kind](state)
    if version <= 4 and kind == "Forecaster":
        state = state | {"nixtla": None}
    if version <= 5 and kind == "Forecaster":
        state = _format_6(state)
    if version <= 6 and kind == "Forecaster":
        state = _format_7(state)
    if version <= 7 and kind == "Forecaster":
        state = _format_8(state)
    if version <= 8 and kind == "Forecaster":
        state = state | {"model": _each_record(state["model"], _record_9)}
    return state


def _each_record(old: Any, convert: Callable[[Data], Data]) -> Any:
    """Apply `convert` to every record within `old`, the innermost first."""
    if isinstance(old, list):
        return [_each_record(inner, convert) for inner in old]
    if not isinstance(old, dict):
        return old
    return convert({key: _each_record(inner, convert) for key, inner in old.items()})


def _record_9(old: Data) -> Data:
    """Bring a record to format 9. Earlier trees forecast only rows that were fully planned."""
    return old | {"typical": {}, "drivers": []} if old.get(KIND) == "trees" else old


def _format_8(old: Data) -> Data:
    """Add the keys of format 8. Of the items' deciles, it keeps only whether there were any."""
    new = {key: value for key, value in old.items() if key != "deciles"}
    new["exclusive_offers"] = old["deciles"] is not None
    prices = old["covariates"]["prices"]
    new["covariates"] = old["covariates"] | {"prices": prices and prices | {"weights": None}}
    new["covariates"] |= {"costs": None}
    new["deals"] = None
    new["past_sales"] = [sums | {"margin": None} for sums in old["past_sales"]]
    new["layout"] = old["layout"] | {"has_cost": False}
    convert = partial(_record_8, covariates=_covariate_names(old))
    return new | {"model": _each_record(old["model"], convert)}


def _covariate_names(old: Data) -> list[str]:
    """Return the covariates in the order in which a plan gave them before format 8."""
    covariates = old["covariates"]
    price_terms = ["regular price", "price cut", "price cut before", "price band"]
    names = [*(price_terms if covariates["prices"] else []), *covariates["levels"]]
    if covariates["holidays"]:
        names.append("named holiday")
        if old["calendar"]["period"] == "day":
            names.append("any holiday")
    return names


def _record_8(old: Data, covariates: list[str]) -> Data:
    """Bring a record of a model that has these `covariates` to format 8."""
    match old.get(KIND):
        case "launches":
            return old | {"needs_history": True}
        case "trees":
            return old | {"covariates": covariates}
        case "regressor":
            return old | {"is_relative": False}
        case "auto":
            return old | {"deciles": None}
    return old


def _format_7(old: Data) -> Data:
    """Add the keys of format 7."""
    old = old | {
        "model": _each_record(old["model"], partial(_record_7, period=old["calendar"]["period"]))
    }
    record = old["record"]
    return old | {
        "deciles": None,
        "days_past_origin": 0,
        "past_sales": [],
        "launch_shares": None,
        "offers": old["offers"] | {"share": None},
        "record": record and record | {"lists_zeros": False},
        "settings": old["settings"] | {"attributes": []},
        "covariates": old["covariates"] | {"attributes": []},
    }


def _record_7(old: Data, period: str) -> Data:
    """Bring a record of a model by `period` to format 7, with what was then a constant."""
    match old.get(KIND):
        case "dynamics":
            return old | {"slope_fading": math.log(0.03 / 0.97)}
        case "pairings":
            return old | {"store_log_ratio": None}
        case "price_slope":
            return old | {"ends": None}
        case "cold_start":
            return old | {"by_attributes": []}
        case "regressor":
            return old | {"reach": old["limits"][0]}
        case "trees":
            cycles = {"week": ["time_of_month"], "day": ["day_of_week", "time_of_month"]}
            return old | {"cycles": cycles.get(period, [])}
        case "own_seasons":
            # By day, they had one effect for each of 52 weeks.
            effects = old["effects"].repeat(7 if period == "day" else 1, axis=1)
            grid = _record("year_grid", {}, places=effects.shape[1], leap=0, leap_every=0)
            by_series = [[old["series"], effects]]
            fields = {"name": "yearly peaks", "grid": grid, "effects": by_series, "least": 0.0}
            return _record("yearly_effects", fields)
    return old


def _format_6(old: Data) -> Data:
    """Add the keys of format 6. `finer_sales` is inferred, since summed sales have an exposure."""
    prices = old["covariates"]["prices"]
    record = old["record"]
    return old | {
        "first_period": None,
        "finer_sales": old["layout"]["has_exposure"],
        "layout": old["layout"] | {"has_paid_price": False},
        "covariates": old["covariates"] | {"prices": prices and prices | {"paid_share": []}},
        "offers": old["offers"] | {"steady": None},
        "record": record and record | {"fractional": None},
    }


def _record(kind: str, old: Data, /, **changed: Any) -> Data:
    """Mark `old` as a record of this `kind`, with some keys `changed` or added."""
    return {KIND: kind} | old | changed


def _records(kind: str, old: list[Data]) -> list[Data]:
    return [_record(kind, each) for each in old]


def _optional(convert: Callable[[Data], Data] | str, old: Data | None) -> Data | None:
    """Convert a record that may be absent. A string for `convert` is the kind to mark it as."""
    if not old:
        return old
    return _record(convert, old) if isinstance(convert, str) else convert(old)


def _dtrs(old: Data) -> Data:
    timeline = old["timeline"]
    solution = old["solution"]
    covariance = _record("working_covariance", solution["covariance"])
    return _record(
        "dtrs",
        old,
        columns=_record("columns", old["columns"]),
        settings=_record("solver_settings", old["settings"]),
        modes=_records("mode", old["modes"]),
        timeline=_record("timeline", timeline, spline=_record("spline", timeline["spline"])),
        solution=_record(
            "solution", solution, terms=_records("term", solution["terms"]), covariance=covariance
        ),
        reaches=old.get("reaches"),
    )


def _dtrs_of_sales(old: Data) -> Data:
    return _dtrs(old | {"columns": old["columns"] | {"time": "period_", "time_group": "season_"}})


def _tuning(old: Data) -> Data:
    return _record(
        "tuning",
        old,
        calendar=_months(),
        last_period=old["last_month"],
        errors=_optional("forecast_errors", old["misses"]),
        fit=_optional(_dtrs_of_sales, old["fit"]),
        correlation=_optional(_correlation, old.get("links")),
        unplanned_correlation=None,
        outcomes=None,
    )


def _correlation(old: Data) -> Data:
    return _record("error_correlation", old, over_time=None)


def _months() -> Data:
    return _record("calendar", {"period": "month", "week_start": 0, "dated_on": 0})


def _forecaster(old: Data) -> Data:
    settings = old["settings"]
    tuning = _tuning(old["tuning"])
    offers = old["offers"]
    search = _record("search", settings["search"])
    no_covariates = dict.fromkeys(("prices", "holidays"))
    unset: Data = {"period": "month", "week_start": None, "drivers": [], "holidays": None}
    if settings["preset"] == "auto":
        model = _auto(old["model"])
    else:
        model = _record(
            "paper", {}, fit=_dtrs_of_sales(old["model"]), correlation=tuning["correlation"]
        )
    if exposures := old["exposures"]:
        usual = [[_record("grouping", grouping), means] for grouping, means in exposures["usual"]]
        exposures = _record("exposures", exposures, usual=usual)
    if record := old.get("record"):
        record = _record(
            "track_record", record, offers=_record("grouping", record["offers"]), density=None
        )
    return _record(
        "forecaster",
        old,
        settings=_record("settings", settings, search=search, cleaning=True, **unset),
        covariates=_record(
            "covariates", no_covariates, levels={}, price_columns=[], by_promotion={}
        ),
        layout=_record("layout", old["layout"], prices=[], drivers=[], has_stock=False),
        calendar=_months(),
        modes=_records("mode", old["modes"]),
        tuning=tuning,
        model=model,
        offers=_record(
            "offers",
            offers,
            offers=_record("grouping", offers["offers"]),
            by_weekday=None,
            active=None,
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
        _record("rate", {}, rate=model["rate"]),
        _record("exposure", {}),
        _effects("offer", model["offer_levels"], needs_history=False),
        _effects("store and product", model["member_levels"]),
        _record("launches", launches, first=launches["month"]),
        _optional("responses", model.get("responses")),
        *map(_dynamic_effect, model["shared"]),
    ]
    plain = {"by_price": None, "launch": 1.0}
    cold_starts = [
        _record("cold_start", each, effects=list(map(_effect, each["levels"])), **plain)
        for each in model["stand_ins"]
    ]
    inner = {
        "parts": list(filter(None, parts)),
        "submodels": {name: _submodel(each) for name, each in model["paths"].items()},
        "cold_starts": cold_starts,
        "set_aside": None,
        "young": None,
        "seen": {mode: _record("grouping", each) for mode, each in model["seen"].items()},
    }
    return _record(
        "auto",
        old,
        model=_record("auto_model", inner),
        calibrations=[
            # New stores and products came last, and all their scores reached a quarter further.
            _record("calibration", each, caution=[0.0, 0.25 if kind > 1 else 0.0])
            for kind, each in enumerate(old["calibrations"])
        ],
        support=None,
        errors=_optional("forecast_errors", old.get("misses")),
        correlation=_optional(_correlation, old.get("links")),
        unplanned_correlation=None,
    )


def _submodel(old: Data) -> list[Data]:
    parts = list(map(_dynamic_effect, old["layers"]))
    if factors := old["factors"]:
        terms = _records("term", factors["terms"])
        objectives = factors.get("objectives", [])
        parts.append(_record("factors", factors, terms=terms, objectives=objectives))
        parts.append(_effects("series beside the factors", old["levels"]))
    return [*parts, _dynamic_effect(old["local"])]


def _effects(name: str, old: list[Data], needs_history: bool = True) -> Data:
    effects = list(map(_effect, old))
    return _record("effects", {}, name=name, effects=effects, needs_history=needs_history)


def _effect(old: Data) -> Data:
    return _record(
        "effect", old, grouping=_record("grouping", old["grouping"]), variance=old.get("doubt")
    )


def _dynamic_effect(old: Data) -> Data:
    grouping = _record("grouping", old["grouping"])
    dynamics = _record("dynamics", old["dynamics"])
    return _record("dynamic_effect", old, grouping=grouping, dynamics=dynamics, cycles={})
