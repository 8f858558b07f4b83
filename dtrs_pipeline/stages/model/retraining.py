"""How much of the modelling a run must do again.

New periods alone keep the tuning and its test, and update the published model. A change to a period
that one of them saw, or to its settings, makes it again from nothing.
"""

import re
from collections.abc import Iterable
from datetime import date
from typing import Any

from dtrs_model import Forecaster, score
from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.data.adjustments import history_setting
from dtrs_pipeline.stages.data.extracts import CALENDAR
from dtrs_pipeline.stages.data.horizon import horizon_setting
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.data.sales import actual_sales
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import MODEL_FILE, PublishedSet, present_set

# In a tuning's record, the last period of the panel at the time.
TUNED_AT = "tuned at"
# An error is compared with at least this WAPE, since a ratio to next to nothing means nothing.
LEAST_WAPE = 0.01

# What a fit rests on: fingerprints of the code, of the settings, and of each period by its key.
Provenance = dict[str, str]


def model_settings(workspace: Workspace) -> dict[str, Any]:
    """Return the settings that decide a fit."""
    settings = workspace.settings()
    names = ["forecast.preset", "forecast.seed", "sales.absent", "context", *CALENDAR]
    names += ["forecast.drivers", "forecast.attributes", "forecast.holidays", "forecast.cleaning"]
    if settings.forecast.preset == "paper":
        names.append("search")
    return settings.values(names) | horizon_setting(workspace) | history_setting(workspace)


def provenance(task: Task, dates: Iterable[date], **more: Any) -> Provenance:
    """Fingerprint what a fit to `dates` rests on, with any `more` that the stage names."""
    fingerprints = {"dtrs": release(), "settings": digest(model_settings(task.workspace))}
    for name, value in more.items():
        fingerprints[name] = value if isinstance(value, str) else digest(value)
    periods = panel_periods(task.workspace)
    calendar = Calendar(task.settings.forecast.period)
    return fingerprints | {calendar.key(day): periods[day] for day in dates}


def only_adds_periods(now: Provenance, then: Provenance) -> bool:
    """Whether `now` is the same as `then`, but for any later periods."""
    last = max(filter(_is_period, then), default="")
    added = {name for name in now if _is_period(name) and name > last}
    return then == {name: now[name] for name in now.keys() - added}


def reason_to_tune(task: Task, now: Provenance) -> str | None:
    """Say why the last tuning cannot be kept, if it cannot."""
    then = dict(task.previous.sources)
    tuned_at = then.pop(TUNED_AT, None)
    if tuned_at is None or not task.has(task.stage.path):
        return "there is no tuning to keep"
    calendar = Calendar(task.settings.forecast.period)
    if not only_adds_periods(now, then):
        return f"its settings, or {calendar.period}s that it saw, have changed or been adjusted"

    dates = list(panel_periods(task.workspace))
    new_periods = sum(calendar.key(day) > tuned_at for day in dates)
    retune_every = task.settings.retraining.retune_every
    if new_periods >= calendar.span(retune_every):
        return (
            f"{new_periods} new {calendar.period}(s) have come, and retraining.retune_every is "
            f"{retune_every} month(s)"
        )
    published = present_set(task.workspace)
    if published and published.manifest.model.get("tuning") == task.previous.files[task.stage.path]:
        return _worsened(task, published, [day for day in dates if day > published.manifest.origin])
    return None


def model_to_update(task: Task, now: Provenance) -> PublishedSet | None:
    """Return the set whose model the new one can start from.

    It is never the stage's own last model, which a run that was then killed may have written.
    """
    published = present_set(task.workspace)
    if published is None or not only_adds_periods(now, published.manifest.model):
        return None
    if not published.has(MODEL_FILE):
        task.notice(f"{published.folder / MODEL_FILE} is damaged, so the fit starts afresh.")
        return None
    return published


def error_over(published: PublishedSet, wape: float | None) -> float:
    """Return `wape` as a multiple of the published model's on its test."""
    tested = published.manifest.test.get("wape")
    return 1.0 if wape is None or tested is None else wape / max(tested, LEAST_WAPE)


def _worsened(task: Task, published: PublishedSet, dates: list[date]) -> str | None:
    """Say so if the published model errs far more on the new `dates` than it did on its test."""
    # The model is asked about the rows that happened, as it was in its test.
    if not dates or not published.has(MODEL_FILE):
        return None
    rows = actual_sales(task, dates[: published.manifest.horizon]).collect()
    answers = Forecaster.load(published.folder / MODEL_FILE).predict(rows)
    wape = score(answers.select("units", "forecast"))["wape"][0]
    factor = error_over(published, wape)
    if factor > task.settings.retraining.retune_error:
        new = f"new {published.manifest.period}s"
        return f"the WAPE on the {new} is {wape:.1%}, {factor:.2f} times that of the test"
    return None


def _is_period(name: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d(-\d\d)?", name))
