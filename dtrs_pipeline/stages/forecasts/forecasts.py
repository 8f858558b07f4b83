"""The table `forecasts`: the rows of a new plan, or else every offer of business as usual."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import plain_text
from dtrs_model.features.covariates import PRICE_TERMS, RIVAL_TERMS
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.plans import with_weights
from dtrs_model.uncertainty.levels import BANDS, STD_LEVEL, quantile_name
from dtrs_pipeline.runner.parts import (
    TablePart,
    in_parts,
    key_counts,
    part_slices,
    part_steps,
    summary_of_file,
)
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.horizon import new_plan
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.planning import planned_rows, unplaced_notice, with_promotion
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.plan import keep_plan
from dtrs_pipeline.workspace.sets import present_set

# The rows behind the forecasts, with their labels and exposure, so that intervals match them.
# Their answers come along, which spares the intervals and demand a second prediction.
REQUEST = "model/requested_rows.parquet"
ANSWERS = "^((lower|upper)_[0-9.]+|forecast|q50|cold_start|failed_test)$"


@dataclass(frozen=True)
class UsualOffers:
    """Business as usual for some `offers`, in the periods `steps`. The first ahead is 0."""

    steps: range
    offers: slice


def forecast(task: Task) -> Summary:
    model = tuned_model_file(task)
    work = partial(_forecast_part, model, task.settings)
    results = in_parts(task, work, _request(task, model.fitted))
    unplaced = [rows for rows in results if rows is not None]
    if not unplaced:
        raise InputError(
            "Every product is out of season over the whole horizon, so there is nothing to "
            "forecast. Give a longer --horizon, or a --plan."
        )
    for notice in unplaced_notice(pl.concat(unplaced)):
        task.notice(notice)
    expected = (pl.col("forecast") * pl.col("weight")).sum()
    return summary_of_file(task.draft(), expected_units=expected, cold_rows=pl.sum("cold_start"))


def _forecast_part(
    model: ModelFile, settings: Settings, part: TablePart, rows: pl.DataFrame | UsualOffers
) -> pl.DataFrame | None:
    """Draft the forecasts of `rows`.

    Returns:
        Those of them that have an unseen subgroup, or None if there was nothing to forecast.
    """
    fitted = model.fitted
    levels = settings.forecast.levels
    probabilities = settings.forecast.quantiles
    if isinstance(rows, UsualOffers):
        periods = [fitted.usual_rows(step + 1, rows.offers, coded=True) for step in rows.steps]
        rows = with_promotion(pl.concat(periods, rechunk=True))
        # Demand takes its answers from these.
        levels = sorted({*levels, STD_LEVEL, *BANDS})
        probabilities = sorted({*probabilities, 0.5})
    if rows.is_empty():
        return None
    answers = fitted.predict(rows, levels, part.threads, probabilities)

    keys = key_columns(settings)
    quantiles = list(map(quantile_name, settings.forecast.quantiles))
    flags = "^(unusual_price|failed_test)$"
    figures = answers.select("forecast", rows["weight"], "cold_start", *quantiles, flags)
    table = rows[keys].hstack(figures)
    in_order = pl.all_horizontal(True, *(pl.col(a) <= pl.col(b) for a, b in pairwise(quantiles)))
    part.gate(table, rows_with_this_key=key_counts(table, keys), quantiles_in_order=in_order)
    part.write(table)
    part.write(rows.with_columns(answers.select(ANSWERS)), REQUEST)
    unplaced = plain_text(rows.filter(answers["unseen_group"]))
    return unplaced.drop("weight", *PRICE_TERMS, *RIVAL_TERMS, strict=False)


def requested_rows(workspace: Workspace) -> pl.DataFrame:
    """Return the rows behind the forecasts, without their answers."""
    return pl.read_parquet(workspace / REQUEST, glob=False).drop(ANSWERS)


def plan_files(settings: Settings, plan: Path | None) -> list[str | None]:
    """Fingerprint a `plan`, with the lookups that label its new members."""
    paths = [plan, *settings.lookups.values()] if plan else []
    return [file_digest(path) if path.is_file() else None for path in paths]


def key_columns(settings: Settings) -> list[str]:
    """Name the columns that tell one row of the forecasts from another."""
    return [*settings.modes, "date"]


def _request(task: Task, fitted: FittedForecaster) -> list[pl.DataFrame | UsualOffers]:
    """Return the rows to forecast, in parts."""
    if plan := new_plan(task.workspace):
        rows = fitted.with_plan_terms(with_promotion(_planned(task, fitted, plan)))
        return [rows[part] for part in part_slices(len(rows))]
    count = len(fitted.offers)
    horizon = fitted.settings.horizon
    # Where one period fills a part, its offers are cut up too.
    return [
        UsualOffers(steps, offers)
        for steps in part_steps(horizon, count)
        for offers in (part_slices(count) if len(steps) == 1 else [slice(None)])
    ]


def _planned(task: Task, fitted: FittedForecaster, plan: Path) -> pl.DataFrame:
    settings = task.settings.updated(input={"plan": plan})
    rows, notices = planned_rows(task.workspace, settings, fitted)
    _refuse_expired_plan(task, plan, rows)
    for notice in notices:
        task.notice(notice)
    return with_weights(rows)


def _refuse_expired_plan(task: Task, plan: Path, rows: pl.DataFrame) -> None:
    """Past periods may be asked about, but giving an overtaken plan again is an oversight."""
    published = present_set(task.workspace)
    if published and published.manifest.inputs.get(str(plan)) == file_digest(plan):
        last = rows["date"].top_k(1).item()
        if published.manifest.origin < last <= max(panel_periods(task.workspace)):
            raise InputError(
                f"{plan} ends in {Calendar(task.settings.forecast.period).key(last)}, which the "
                "sales have now reached. Extend it, or go without a plan."
            )


FORECASTS = Stage(
    name="forecasts",
    inputs=(TUNED_MODEL,),
    contracts=("forecasts",),
    path="staged/forecasts.parquet",
    build=forecast,
    output="table",
    settings=("forecast.quantiles",),
    derived=lambda workspace: {"new plan": plan_files(workspace.settings(), new_plan(workspace))},
    prepare=lambda task: keep_plan(
        task.workspace, max(panel_periods(task.workspace), default=None)
    ),
)
