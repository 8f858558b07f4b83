"""`dtrs predict` and `dtrs recommend`: answers from the published model, without Dagster."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from dtrs_model import Forecaster, InputError
from dtrs_model.levels import bound_names
from dtrs_model.panel.calendar import add_months
from dtrs_pipeline.cli.display import messages, show_notice, show_table
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.readers.prices import price_list, recent_takings
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.planning import planned_rows, unplaced_notice, with_promotion
from dtrs_pipeline.stages.retraining import PUBLISHED_MODEL
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import OUTPUTS, Manifest, PublishedSet


@dataclass(frozen=True)
class Published:
    """The model in outputs/, with the settings of the run that published it."""

    workspace: Workspace
    manifest: Manifest
    settings: Settings
    forecaster: Forecaster

    @classmethod
    def open(cls, root: Path) -> "Published":
        workspace = Workspace.open(root)
        if (found := PublishedSet.at(workspace / OUTPUTS)) is None:
            raise InputError(f"{root} has no published model yet. Use `dtrs run` first.")
        if not found.has(PUBLISHED_MODEL):
            path = root / OUTPUTS / PUBLISHED_MODEL
            raise InputError(f"{path} has changed or gone. `dtrs run` publishes it again.")
        settings = Settings().updated(**found.manifest.settings)
        return cls(
            workspace, found.manifest, settings, Forecaster.load(found.folder / PUBLISHED_MODEL)
        )

    def forecast(self, path: Path, levels: list[float]) -> pl.DataFrame:
        settings = self.settings.updated(input={"plan": path})
        rows, notices = planned_rows(self.workspace, settings, self.manifest.origin)
        answers = self.forecaster.predict(with_promotion(rows), levels)
        for notice in [*notices, *unplaced_notice(answers.filter("unseen_group")[rows.columns])]:
            show_notice(notice)
        return answers


def predict_plans(root: Path, paths: list[Path], levels: str | None, output: Path | None) -> None:
    check_output(output, paths)
    published = Published.open(root)
    chosen = {"levels": levels.split(",")} if levels else {}
    wanted = published.settings.updated(forecast=chosen).forecast.levels
    forecaster, plans = published.forecaster, [published.forecast(path, wanted) for path in paths]
    if len(plans) == 1:
        bounds = (name for level in wanted for name in bound_names(level))
        table = plans[0].select(
            *published.settings.modes, "date", "forecast", *bounds, "cold_start"
        )
    else:
        table = forecaster.compare(*plans)
    hand_over(table, output)

    lower, upper = bound_names(wanted[-1])
    totals = [forecaster.totals(plan, wanted[-1:]).filter(grouping="all") for plan in plans]
    for path, months in zip(paths, totals, strict=True):
        messages.print(f"\n{path}: {months['forecast'].sum():,.0f} units in all", style="bold")
        show_table(months.select("date", "forecast", lower, upper), messages)
    if len(totals) > 1:
        first, other = (float(months["forecast"].sum()) for months in totals)
        share = f" ({other / first - 1:+.1%})" if first > 0 else ""
        messages.print(f"\n{paths[1]} against {paths[0]}: {other - first:+,.0f} units{share}")


def recommend_products(
    root: Path, store: str, top: int, by: str | None, prices: Path | None, output: Path | None
) -> None:
    if prices and by == "units":
        raise InputError("--prices ranks by revenue. Leave out either it or --by units.")
    check_output(output, [prices] if prices else [])
    published, known = Published.open(root), None
    # Columns of revenue may have been named since the run.
    settings = published.settings.updated(columns=published.workspace.settings().columns)
    if prices:
        known = price_list(prices, settings)
    elif by == "revenue":
        end = add_months(published.manifest.origin, 1)
        known = recent_takings(settings, add_months(end, -12), end)
    regular = settings.sales.regular_promotion
    ranked = published.forecaster.recommend(store, None, prices=known, regular=regular)
    if ranked.is_empty():
        show_notice(f"Store {store} has had every product that sold in the last year.")
    elif known is not None and (unpriced := ranked["price"].null_count()):
        show_notice(f"{unpriced:,} of {len(ranked):,} products have no price, and come last.")
    hand_over(ranked.head(top), output)
    messages.print(
        "The forecast is of units in the next three months, without a promotion.", style="dim"
    )
