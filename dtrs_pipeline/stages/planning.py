"""A plan made ready for the model, alike for the `forecasts` stage and for `dtrs predict`."""

from datetime import date

import polars as pl

from dtrs_model.panel.layout import NO_PROMOTION
from dtrs_model.tables import list_rows
from dtrs_pipeline.readers.plan import read_plan
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.extracts import published_extracts
from dtrs_pipeline.workspace.folder import Workspace


def planned_rows(
    workspace: Workspace, settings: Settings, origin: date
) -> tuple[pl.DataFrame, list[str]]:
    """Return the monthly rows of `input.plan`, and notices. `origin` is the model's last month."""
    extracts = published_extracts(workspace)
    rows, grain, notices = read_plan(settings, extracts.layout, extracts.calendar)
    modelled = extracts.layout.has_exposure or extracts.calendar.grain != "monthly"
    if grain != "monthly":
        notices.append(f"The plan is read as {grain}: each offer runs only in the periods listed.")
    if "exposure" not in rows.columns and modelled:
        notices.append(
            "The plan is monthly, without exposure: each offer runs for its usual weeks."
        )
    if "exposure" in rows.columns and not (modelled and settings.forecast.preset == "auto"):
        notices.append(
            "The model has no exposure, so it forecasts each planned row as a usual month."
        )
    if past := (rows["date"] <= origin).sum():
        notices.append(f"{past:,} planned row(s) lie in months that the model was trained on.")
    return rows, notices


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
