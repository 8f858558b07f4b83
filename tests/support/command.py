"""The real command, in this process. Nothing here imports Dagster."""

import io
import shlex
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import polars as pl
from typer.testing import CliRunner

from dtrs_pipeline.cli.inspect import LENIENT_GATES
from dtrs_pipeline.cli.main import app
from dtrs_pipeline.cli.options import sales_in, with_sales
from dtrs_pipeline.runner.parts import TablePart
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data import panel
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of
from dtrs_pipeline.stages.data.mapping import with_mapping
from dtrs_pipeline.stages.exports import without_formulas
from dtrs_pipeline.workspace.folder import Workspace

QUICK = """
[forecast]
horizon = 3
[search]
ranks = [2]
penalties = [0.1, 1]
correlations = ["ar1"]
[automation]
start = false
"""


def dtrs(*arguments, status=0):
    typed = list(map(str, arguments))
    with mock.patch("sys.argv", ["dtrs", *typed]):
        result = CliRunner().invoke(app, typed, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def command_offered(*arguments):
    """Return the arguments of the command with which dtrs ends its questions."""
    program, *offered = shlex.split(dtrs(*arguments, status=2).stderr.splitlines()[-1])
    assert program == "dtrs"
    return offered


def panel_of(data, *arguments):
    """Return the panel as a table of text, like `dtrs inspect --rows`.

    With no option but --config, the rows are read and gated, but not stored by month or labelled.
    That takes a third of the time. A test holds the two ways equal.
    """
    if arguments[::2] not in ((), ("--config",)):
        return inspected_rows(data, *arguments)
    settings = Settings.read(Path(arguments[1])) if arguments else Settings()
    settings = settings.updated(gates=LENIENT_GATES)
    with TemporaryDirectory() as folder:
        workspace = Workspace.create(Path(folder))
        workspace.save_settings(with_mapping(with_sales(settings, sales_in(str(data), None, None))))
        (task := StageRun(RAW_EXTRACTS, workspace, quick_gates=True)).run()
        extracts = extracts_of(workspace)
        (batch,) = extracts.batches(extracts.months)
        rows, repeats, _ = batch.rows()
    gate = Task(panel.MONTHLY_PANEL, workspace, quick_gates=True)
    gate.settings = task.settings
    rows = rows.cast({pl.selectors.enum(): pl.String})
    gate.judge(
        panel._check_rows(TablePart(gate.checker(), 1, None, 0), rows, repeats, batch.calendar)
    )
    return _as_text(without_formulas(rows.lazy()).collect().write_csv())


def inspected_rows(data, *arguments):
    return _as_text(dtrs("inspect", data, "--rows", *arguments).stdout)


def _as_text(printed):
    return pl.read_csv(io.StringIO(printed), infer_schema=False)
