"""What one workspace's things are called in a Dagster deployment that others may share."""

import re
from dataclasses import dataclass

import dagster as dg

from dtrs_model import InputError
from dtrs_pipeline.stages.graph import STAGES

JOB = "forecast_sales"
# The partitions of a workspace that has the deployment to itself.
MONTHS_ALONE = "months"


@dataclass(frozen=True)
class Names:
    """The names of a workspace's assets, job, resource and partitions.

    Attributes:
        prefix: With `north`, the asset `forecasts` is `north/forecasts`, and the job is
            `north_forecast_sales`.
        is_guest: Whether the definitions are merged into a host project.
    """

    prefix: str | None = None
    is_guest: bool = False

    def __post_init__(self) -> None:
        if self.prefix is not None and not re.fullmatch(r"[A-Za-z]\w*", self.prefix, re.ASCII):
            raise InputError(
                f"prefix is {self.prefix!r}. Use a letter, and then letters, digits or underscores."
            )

    def prefixed(self, name: str) -> str:
        return f"{self.prefix}_{name}" if self.prefix else name

    def key(self, stage: str) -> dg.AssetKey:
        return dg.AssetKey([self.prefix, stage] if self.prefix else stage)

    @property
    def keys(self) -> dict[str, dg.AssetKey]:
        """The asset key of every stage, by the stage's name."""
        return {stage.name: self.key(stage.name) for stage in STAGES}

    @property
    def job(self) -> str:
        return self.prefixed(JOB)

    @property
    def resource(self) -> str:
        """A host may well have a `workspace` and `months` of its own."""
        return self.prefixed("workspace") if self.prefix or not self.is_guest else "dtrs_workspace"

    @property
    def months(self) -> str:
        """The name of the panel's partitions."""
        return self.prefixed("dtrs_months") if self.is_guest else MONTHS_ALONE

    @property
    def by_month(self) -> dg.DynamicPartitionsDefinition:
        return dg.DynamicPartitionsDefinition(name=self.months)

    def touches(self, run: dg.DagsterRun) -> bool:
        """Whether `run` builds any of our assets."""
        selection = run.asset_selection or frozenset()
        return run.job_name == self.job or not selection.isdisjoint(self.keys.values())

    def owns(self, run: dg.DagsterRun) -> bool:
        """Whether `run` builds nothing but our assets."""
        if run.asset_selection:
            return run.asset_selection <= set(self.keys.values())
        return run.job_name == self.job
