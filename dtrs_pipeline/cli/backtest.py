"""`dtrs backtest`: forecasts of the past, beside simple rules and the user's own.

It reads the sales in a scratch workspace. Of the user's, it reads the settings and adds to FOLDER.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.files import replacing
from dtrs_model.evaluation.against import OwnForecasts
from dtrs_model.evaluation.backtest import folds
from dtrs_model.evaluation.scores import OUR_METHODS, Contest, keys_for
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.sales import Sales
from dtrs_pipeline.cli import origins
from dtrs_pipeline.cli.display import display, messages, results, show_notice
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.questions import Answers, answered
from dtrs_pipeline.cli.scratch import sales_read
from dtrs_pipeline.readers.lists.forecasts import read_forecasts
from dtrs_pipeline.report.backtest import Findings, backtest_page, totals_of
from dtrs_pipeline.report.shell import with_library
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.labels import MEMBER_LABELS
from dtrs_pipeline.stages.data.periods import PERIOD_LABELS, panel_periods
from dtrs_pipeline.stages.data.sales import sales_known_at, sales_of
from dtrs_pipeline.stages.exports import FORMATS, write_table
from dtrs_pipeline.stages.model.options import forecaster_settings, resources_of
from dtrs_pipeline.workspace.sets import OUTPUTS

FOLDER = "backtests"
PAGE = "backtest.html"
GROUPINGS = ("horizon", "origin", "abc", "category", "store")


def run_backtest(
    root: Path,
    settings: Settings,
    answers: Answers,
    count: int | None,
    against: Path | None,
    output: Path | None,
) -> None:
    """Backtest from `count` origins, write the page and its tables, and print what was found."""
    _check_files(root, settings, against, output)
    if settings.cluster.address:
        show_notice("A backtest works on this machine, and not on the cluster.")
    with sales_read(settings, answers, may_be_short=False) as workspace:
        task = StageRun(PERIOD_LABELS, workspace, quick_gates=True)
        task.run()
        sales = sales_of(task, list(panel_periods(workspace)))
        own = _own_forecasts(task, sales, against) if against else None
        horizon = task.settings.forecast.horizon
        if own:
            chosen = origins.as_in(own, sales, count, horizon)
        else:
            chosen = origins.rolling(sales, count, horizon)
        rows = _forecasts(task, sales, chosen)
    findings = _findings(task.settings, sales, chosen, rows, own)

    for line in findings.in_brief():
        results.print(line)
    messages.print()
    _write(root, output, findings, rows, task.settings.outputs.formats)


def _check_files(root: Path, settings: Settings, against: Path | None, output: Path | None) -> None:
    """Refuse before the work begins what would fail after it."""
    if against and not against.is_file():
        raise InputError(f"There is no file {against}.")
    if output is None:
        return
    inputs = (against, settings.input.data, *settings.lookups.values())
    check_output(output, [path for path in inputs if path], ("html", *FORMATS))
    if output.resolve().is_relative_to((root / OUTPUTS).resolve()):
        raise InputError(f"{root / OUTPUTS} is for the published set. Give another --output.")
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"Cannot write {output}. Give a file in a folder that exists.")


def _own_forecasts(task: Task, sales: Sales, path: Path) -> OwnForecasts:
    known = {mode: table_of(task.workspace, MEMBER_LABELS[mode])[mode] for mode in SERIES}

    def read(answers: Answers) -> tuple[pl.DataFrame, list[str]]:
        return read_forecasts(path, task.settings.with_values(answers), known)

    table, notices = answered(read, {})
    for notice in notices:
        show_notice(notice)
    try:
        own = OwnForecasts.read(table, sales.calendar, (*OUR_METHODS, *GROUPINGS))
        own.refuse_unless_about(sales.counts(*SERIES).select(SERIES))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return own


def _forecasts(task: Task, sales: Sales, chosen: origins.Origins) -> dict[bool, pl.DataFrame]:
    """Return the rows of `Forecaster.backtest` by `planned`. One fit serves both."""
    options = task.settings.forecast
    has_plans = bool(sales.layout.covariates) or "promotion" in sales.layout.modes
    parts: dict[bool, list[pl.DataFrame]] = {False: [], True: []} if has_plans else {False: []}
    settings = forecaster_settings(task, chosen.horizon)
    known_at = partial(sales_known_at, task)
    with display() as listener, _warnings_as_notices():
        listener.started(f"{len(chosen.lengths)} origin(s)")
        listener.progress(0, len(chosen.lengths))
        fits = folds(sales, known_at, settings, resources_of(task), chosen.lengths)
        for done, fold in enumerate(fits, start=1):
            for planned, tables in parts.items():
                tables.append(fold.rows(planned, options.levels, options.quantiles))
            listener.progress(done, len(chosen.lengths))
    return {planned: pl.concat(tables, how="diagonal") for planned, tables in parts.items()}


@contextmanager
def _warnings_as_notices() -> Iterator[None]:
    """Say each once, though every origin may raise it."""
    with warnings.catch_warnings(record=True) as raised:
        yield
    for message in dict.fromkeys(
        str(w.message) for w in raised if isinstance(w.message, UserWarning)
    ):
        show_notice(message)


def _findings(
    settings: Settings,
    sales: Sales,
    chosen: origins.Origins,
    rows: dict[bool, pl.DataFrame],
    own: OwnForecasts | None,
) -> Findings:
    """Score whole items, so that the errors with and without the plan compare."""
    names = [name for name in GROUPINGS if name in rows[False].columns]
    scores = []
    totals = []
    counted = None
    notices: list[str] = []
    for planned, table in rows.items():
        contest = items = Contest.of(table).by_item(names)
        if own:
            contest, said = items.against(own)
            if not planned:
                counted = own.count(len(contest.rows), len(items.rows))
                notices = [notice for notice in said if notice != counted]
        scores.append(
            contest.scores(keys_for(names)).select(pl.lit(planned).alias("planned"), pl.all())
        )
        totals.append(totals_of(contest.rows, contest.methods).with_columns(planned=planned))
    for notice in notices:
        show_notice(notice)
    source = settings.input.table or ("a query" if settings.input.database else settings.input.data)
    return Findings(
        source=Path(str(source)).name,
        calendar=sales.calendar,
        origins=[sales.dates[length - 1] for length in chosen.lengths],
        least_history=chosen.lengths[0],
        horizon=rows[False].select(pl.max("horizon")).item(),
        plan=[
            name for name in ("promotion", *sales.layout.covariates) if name in sales.layout.columns
        ],
        scores=pl.concat(scores, how="diagonal"),
        totals=pl.concat(totals),
        own=own.methods if own else [],
        counted=counted,
        notices=notices,
    )


def _write(
    root: Path,
    output: Path | None,
    findings: Findings,
    rows: dict[bool, pl.DataFrame],
    formats: Sequence[str],
) -> None:
    """A page as the `output` takes the place of a folder. A table gets a copy of the scores."""
    page = output if output and output.suffix.lower() == ".html" else None
    if output and not page:
        hand_over(findings.scores, output)
    if formats or not page:
        folder = _new_folder(root / FOLDER)
        tables = {"planned" if planned else "unplanned": table for planned, table in rows.items()}
        for name, table in (tables | {"scores": findings.scores}).items():
            for format_ in ("parquet", *formats):
                write_table(table.lazy(), folder / f"{name}.{format_}", format_, name)
        page = page or folder / PAGE
        messages.print(f"The tables are in {folder}")
    with replacing(page) as draft:
        draft.write_bytes(with_library(backtest_page(findings)))
    messages.print(f"The plots, and the errors by horizon, store and class, are in {page}")


def _new_folder(parent: Path) -> Path:
    """Number each backtest, so that no file is ever overwritten and two can be compared."""
    parent.mkdir(parents=True, exist_ok=True)
    numbers = (int(path.name) for path in parent.iterdir() if path.name.isdecimal())
    folder = parent / str(max(numbers, default=0) + 1)
    folder.mkdir()
    return folder
