"""The published set, from which commands answer without Dagster."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from dtrs_model import Forecaster, InputError
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.labels import DESCRIPTIONS, with_descriptions
from dtrs_pipeline.stages.forecasts.demand import DEMAND, PLANNED, demand_of
from dtrs_pipeline.stages.forecasts.planning import regular_in
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import MODEL_FILE, OUTPUTS, Manifest, PublishedSet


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
        if not found.has(MODEL_FILE):
            path = root / OUTPUTS / MODEL_FILE
            raise InputError(f"{path} has changed or gone. `dtrs run` publishes it again.")
        settings = Settings().updated(**found.manifest.settings)
        return cls(workspace, found.manifest, settings, Forecaster.load(found.folder / MODEL_FILE))

    @property
    def as_now(self) -> Settings:
        """The run's settings, with what has been said since about how files are read."""
        now = self.workspace.settings()
        return self.settings.updated(columns=now.columns, reading=dict(now.reading))

    @property
    def inputs(self) -> list[Path]:
        """The files that the set was made from or that the next run will read, and its own."""
        data = self.settings.input.data or Path()
        files: list[object] = [data / name for name in self.manifest.inputs]
        files += [self.workspace / OUTPUTS / name for name in self.manifest.files]
        for settings in (self.settings, self.workspace.settings()):
            files += [*dict(settings.input).values(), *settings.lookups.values()]
        return [each for each in files if isinstance(each, Path)]

    @property
    def regular(self) -> str | None:
        return regular_in(self.forecaster.fitted, self.settings)

    def demand(self, threads: int = 1) -> Demand:
        """Set up demand under the published plan and adjustments."""
        lines = pl.read_parquet(self.file(ADJUSTMENTS.path), glob=False)
        return demand_of(self.forecaster.fitted, self.file(PLANNED), lines, self.settings, threads)

    def demand_of(self, items: pl.DataFrame) -> pl.DataFrame:
        """Return the published demand of some stores' products."""
        rows = pl.scan_parquet(self.file(DEMAND.path), glob=False)
        # The scan can apply this filter as it reads, which it cannot do with the join.
        rows = rows.filter(pl.col(mode).is_in(items[mode].unique().implode()) for mode in SERIES)
        return rows.collect().join(items, SERIES, "semi", maintain_order="left")

    def described(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Add each product's `description`, if the sales have them."""
        if (self.workspace / DESCRIPTIONS).is_file():
            return with_descriptions(self.workspace, rows)
        return rows

    def file(self, name: str) -> Path:
        """Return the path of one of the set's files, if it is as it was published."""
        folder, name = self.workspace / OUTPUTS, Path(name).name
        if not PublishedSet(folder, self.manifest).has(name):
            raise InputError(f"{folder / name} is missing or has changed. `dtrs run` publishes it.")
        return folder / name
