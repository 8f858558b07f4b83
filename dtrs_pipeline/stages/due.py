"""Which stages a run must include, told before it starts. In any doubt, a stage is due."""

from dtrs_model import InputError
from dtrs_pipeline.runner.freshness import RefusedInputError, basis, damaged_file, is_current
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS, history_may_change
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import read_record


def due_stages(workspace: Workspace) -> list[Stage]:
    """Return, in order, the stages that may have work to do. The caller holds the lock."""
    try:
        return _due(workspace)
    except (InputError, OSError, RefusedInputError):
        # The job is the one to report a fault.
        return list(STAGES)


def _due(workspace: Workspace) -> list[Stage]:
    settings = workspace.settings()
    if settings.input.database or history_may_change(workspace):
        return list(STAGES)
    # These take up what the user has given, and cannot tell before whether it is new.
    taking_up = [ADJUSTMENTS, FORECASTS] if settings.input.any_plan else [ADJUSTMENTS]
    due: dict[str, Stage] = {}
    for stage in STAGES:
        record = read_record(workspace, stage.name)
        if (
            stage in taking_up
            or any(source.name in due for source in stage.inputs)
            or not is_current(record, basis(workspace, stage, settings))
            or damaged_file(workspace, record)
        ):
            due[stage.name] = stage
    # The panel's asset looks at the source files in any case.
    if MONTHLY_PANEL.name in due:
        return list(STAGES)
    # Dagster would show a stage as stale if one that it waits for ran without it.
    return [
        stage for stage in STAGES if any(each.name in due for each in (stage, *stage.waits_for))
    ]
