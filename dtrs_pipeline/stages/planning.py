"""A plan made ready for the model, alike for the `forecasts` stage and for `dtrs predict`."""

import polars as pl

from dtrs_model.api.common import list_rows
from dtrs_model.api.models import FittedForecaster, plan_doubts
from dtrs_model.api.panel import NO_PROMOTION, Layout
from dtrs_pipeline.readers.drivers import IRI_DRIVERS
from dtrs_pipeline.readers.plan import read_plan
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.extracts import published_extracts
from dtrs_pipeline.workspace.folder import Workspace


def planned_rows(
    workspace: Workspace, settings: Settings, fitted: FittedForecaster, ahead_only: bool = False
) -> tuple[pl.DataFrame, list[str]]:
    """Return the rows of `input.plan` by the model's periods, and notices."""
    sales, calendar = published_extracts(workspace).coverage.frequency, fitted.calendar
    rows, grain, notices = read_plan(settings, fitted.layout, sales, calendar, fitted.spellings)
    period = calendar.period
    if ahead_only:
        rows = rows.filter(calendar.numbers() > fitted.origin)
    if grain != calendar.adjective:
        notices.append(
            f"The plan's dates look {grain}, but each row stands for its one day."
            if period == "day"
            else f"The plan is read as {grain}: each offer runs only in the periods listed."
        )
    if (
        "promotion" in rows.columns
        and "promotion" not in fitted.layout.modes
        and (rows["promotion"] != NO_PROMOTION).any()
    ):
        notices.append("The sales have no promotions, so those of the plan have no effect.")
    if "exposure" not in rows.columns and "weight" not in rows.columns and fitted.exposures:
        notices.append(
            f"The plan is {calendar.adjective}, without exposure: each offer runs for its usual "
            f"weeks, which need not fill the {period}. To set them, add a column exposure; a "
            f"{period} has {calendar.days / 7:.2g}."
        )
    if "exposure" in rows.columns and not fitted.has_exposure:
        notices.append(
            f"The model has no exposure, so it forecasts each planned row as a usual {period}."
        )
    ahead, horizon = (
        rows.select(calendar.numbers() - fitted.origin).to_series(),
        fitted.settings.horizon,
    )
    if far := (ahead > horizon).sum():
        notices.append(
            f"{far:,} planned row(s) lie past the model's horizon of {horizon} {period}(s). "
            "Their intervals may be too narrow."
        )
    for mode in fitted.modes:
        ids = rows[mode.name].unique().sort()
        if mode.label in rows.columns:
            trained = mode.labels_of(rows[mode.name])
            if len(moved := rows[mode.name].filter(trained != rows[mode.label]).unique().sort()):
                notices.append(
                    f"The plan gives {len(moved):,} {mode.name}(s) another {mode.label} than the "
                    f"sales, whose own is used: {', '.join(moved.head(5))}"
                )
        if len(new := ids.filter(~ids.is_in(mode.ids.implode()))):
            notices.append(
                f"The plan has {len(new):,} {mode.name}(s) without sales, which are forecast as "
                f"new: {', '.join(new.head(5))}{', ...' * (len(new) > 5)}"
            )
    if published_extracts(workspace).is_iri and set(IRI_DRIVERS) <= set(fitted.layout.drivers):
        rows = rows.with_columns(**IRI_DRIVERS)
    return rows, [*notices, *_covariate_notices(fitted, settings, rows)]


def _covariate_notices(
    fitted: FittedForecaster, settings: Settings, rows: pl.DataFrame
) -> list[str]:
    known, notices = fitted.layout.covariates, list(plan_doubts(fitted, rows, fitted.origin))
    given = Layout.of(rows.columns, settings.context_modes, settings.drivers).covariates
    if unused := [name for name in given if name not in known]:
        notices.append(f"The model has no {' or '.join(unused)}, so the plan's has no effect.")
    follow = {"base_price", *fitted.covariates.by_promotion, *rows.columns}
    if lacking := [name for name in known if name not in follow]:
        notices.append(f"The plan has no {' or '.join(lacking)}, so each row gets its usual one.")
    return notices


def regular_in(fitted: FittedForecaster, settings: Settings) -> str | None:
    """Return `sales.regular_promotion`, unless it ran only in periods that the model never saw."""
    name = settings.sales.regular_promotion
    known = "promotion" in fitted.layout.modes and name in fitted.mode("promotion").members
    return name if known else None


def with_promotion(rows: pl.DataFrame) -> pl.DataFrame:
    return (
        rows if "promotion" in rows.columns else rows.with_columns(promotion=pl.lit(NO_PROMOTION))
    )


def unplaced_notice(rows: pl.DataFrame) -> list[str]:
    """Speak of the `rows` that have an unseen subgroup, if there are any."""
    notice = (
        f"{len(rows):,} planned row(s) have a new member whose label is missing or not in the "
        f"sales, and are forecast from all subgroups alike:\n{list_rows(rows.head(3))}"
    )
    return [notice] if len(rows) else []
