"""`dtrs run`: look the sales over, save the settings, run the job, and sum up."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import typer

from dtrs_model import InputError
from dtrs_pipeline.cli.display import Display, display, show_error, show_notice, show_summary
from dtrs_pipeline.cli.last_run import keep_run, last_run, repeats, replay, request_digest
from dtrs_pipeline.cli.questions import answered, columns_in
from dtrs_pipeline.cli.startup import lasting_imports, start_side_process
from dtrs_pipeline.gates.quarantine import quarantine_file
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.arrivals import Arrivals, surveyed_months
from dtrs_pipeline.stages.data.intake import take_up
from dtrs_pipeline.stages.data.mapping import with_mapping
from dtrs_pipeline.stages.data.migrations import with_held_mapping
from dtrs_pipeline.workspace.folder import LAST_RUN, MARKER, Workspace
from dtrs_pipeline.workspace.plan import keep_plan


def surveyed(
    root: Path, settings: Settings, answers: Mapping[str, str] = {}
) -> tuple[Settings, list[date]]:
    """Return the settings with the columns of the sales, and their months. Nothing is made yet."""
    if (root / MARKER).exists():
        workspace = Workspace.open(root)
        with workspace.exclusive(wait=False):
            settings = with_held_mapping(workspace, settings, show_notice)
    settings = with_mapping(settings.with_values(answers), columns_in(answers))
    return settings, surveyed_months(Workspace(root.resolve()), settings)


def run_pipeline(
    root: Path,
    settings: Settings,
    keep_comments: bool = False,
    overrides: dict[str, Any] | None = None,
    clear_adjustments: bool = False,
    answers: Mapping[str, str] = {},
    verbose: bool = False,
) -> None:
    """Run the job in the workspace at `root`, which is made if need be, and print its summary.

    Args:
        settings: They are saved as the workspace's own.
        keep_comments: Whether the comments in its dtrs.toml stay.
        overrides: Settings for this run alone.
        clear_adjustments: Whether to drop all adjustments so far.
        answers: Settings by their dotted names, which settle how the sales are read.
        verbose: Whether to show each stage, the rows behind each warning, and the test's scores.
    """
    if not (root / LAST_RUN).exists():
        start_side_process()
    settings, _ = answered(partial(surveyed, root, settings), answers)
    workspace = replace(Workspace.create(root), overrides=overrides or {})
    with workspace.exclusive(wait=False), display(verbose) as listener:
        workspace.save_settings(settings, keep_comments)
        request = request_digest(workspace, root, clear_adjustments, verbose)
        last = last_run(workspace)
        if last and repeats(workspace, request, last):
            replay(workspace, last.stages, listener)
            summary = last.summary
        else:
            start_side_process()
            # These take seconds to import, so bad usage and a repetition are told before them.
            with lasting_imports():
                from dtrs_pipeline.cli.summary import summary_lines
                from dtrs_pipeline.stages.graph import STAGES

            keep_plan(workspace, anew=settings.input.plan is not None)
            if clear_adjustments:
                take_up(workspace, clear=True)
            stages = [stage.name for stage in STAGES]
            due = _due(workspace) if last else stages
            replay(workspace, [stage for stage in stages if stage not in due], listener)
            _run_job(workspace, root, listener, due)
            summary = summary_lines(replace(workspace, overrides={}), root, verbose)
            keep_run(workspace, request, stages, summary)
    show_summary(summary)


def _due(workspace: Workspace) -> list[str]:
    """Name the stages that the run must include."""
    from dtrs_pipeline.stages.due import due_stages

    # The first stage may be left out, and a file that changes after this look must count as new.
    Arrivals.of(workspace, workspace.saved_settings()).begin(workspace)
    return [stage.name for stage in due_stages(workspace)]


def _run_job(workspace: Workspace, root: Path, listener: Display, stages: list[str]) -> None:
    """Run the job's `stages`, and end the command if it fails."""
    with lasting_imports():
        from dtrs_pipeline.orchestration.launch import cause_of, run_job

    result = run_job(workspace, listener, stages)
    if listener.failure and (root / quarantine_file(listener.failure)).exists():
        show_notice(f"The offending rows are in {root / quarantine_file(listener.failure)}.")
    if isinstance(listener.error, InputError):
        raise listener.error
    if not result.success:
        show_error(str(listener.error or cause_of(result)))
        show_notice(f"The outputs are as they were. See the run with: dtrs ui --workspace {root}")
        raise typer.Exit(1)
