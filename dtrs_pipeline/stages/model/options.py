"""The pipeline's settings, in the form in which the library takes them."""

from datetime import date

from dtrs_model import Forecaster, Search
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.panel.calendar import WEEKDAYS, Calendar
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.horizon import horizon_of
from dtrs_pipeline.stages.data.labels import attributes_of
from dtrs_pipeline.stages.data.sales import layout_of


def forecaster_settings(task: Task, horizon: int | None = None) -> ForecasterSettings:
    """Return the library's settings for this run. `horizon` overrides the run's own."""
    settings = task.settings
    options = settings.forecast
    week_start = None
    if options.period == "week":
        week_start = WEEKDAYS[calendar_of(task.workspace).week_start]
    holidays = options.holidays if options.preset == "auto" else None
    attributes = attributes_of(task.workspace).values()
    forecaster = Forecaster(
        options.preset,
        horizon or horizon_of(task.workspace),
        period=options.period,
        week_start=week_start,
        drivers=layout_of(task).drivers,
        attributes=[name for table in attributes for name in table.columns[1:]],
        holidays=holidays or None,
        cleaning=options.cleaning,
        absent=settings.sales.absent,
        context=settings.context_modes,
        search=Search(**dict(settings.search)),
        seed=options.seed,
    )
    return forecaster.settings


def resources_of(task: Task) -> fitting.Resources:
    """Return the threads and memory that a fit may use, and where it reports its progress."""
    options = task.settings.forecast
    return fitting.Resources(options.n_jobs, options.memory_gb, task.listener.progress)


def period_key(task: Task, day: date) -> str:
    """Write the period of `day` as users see it, such as 2024-03 for a month."""
    return Calendar(task.settings.forecast.period).key(day)
