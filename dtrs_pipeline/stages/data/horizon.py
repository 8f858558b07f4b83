"""How far ahead a run forecasts: as far as is set, or as far as a new plan reaches."""

from datetime import date
from functools import lru_cache
from pathlib import Path

from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.readers.lists.plan import last_planned
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.plan import kept_plan, plan_in_force


def new_plan(workspace: Workspace) -> Path | None:
    """Return the plan, if it is newly given. It then sets the horizon and the rows of `forecasts`.

    Once later sales have come, one that has not changed is carried over, and changes only demand.
    """
    if workspace.settings().input.plan is None:
        return None
    path = plan_in_force(workspace)
    if path is None:
        return None
    kept = kept_plan(workspace)
    is_for_this_run = "plan" in workspace.overrides.get("input", {})
    if is_for_this_run or kept.digest != file_digest(path):
        return path
    later_sales_have_come = kept.origin and kept.origin < max(panel_periods(workspace))
    return None if later_sales_have_come else path


def horizon_of(workspace: Workspace) -> int:
    """Return the horizon that is set, or else how far a new plan reaches, or else the default."""
    settings = workspace.settings()
    if settings.forecast.horizon:
        return settings.forecast.horizon
    plan = new_plan(workspace)
    if plan is None:
        return Calendar(settings.forecast.period).default_horizon
    with_plan = settings.updated(input={"plan": plan})
    last = _last_planned(file_digest(plan), with_plan.model_dump_json())
    calendar = calendar_of(workspace)
    origin = max(panel_periods(workspace))
    return max(calendar.number(last) - calendar.number(origin), 1)


@lru_cache(maxsize=1)
def _last_planned(content: str, settings: str) -> date:
    """Read a plan once for each `content`, since every later stage asks."""
    return last_planned(Settings.model_validate_json(settings))


def horizon_setting(workspace: Workspace) -> dict[str, int]:
    return {"forecast.horizon": horizon_of(workspace)}
