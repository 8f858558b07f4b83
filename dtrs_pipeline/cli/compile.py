"""`dtrs compile`: have Numba compile the kernels now, by using them on small synthetic sales."""

from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from dtrs_model import Forecaster
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.cli.display import display, messages
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.runner.task import table_of
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.mapping import with_mapping
from dtrs_pipeline.stages.data.panel import whole_panel
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL
from dtrs_pipeline.workspace.folder import Workspace

# The share of the demo's products: enough rows for every submodel to be tried.
SCALE = 0.1
# The further columns of a stock list, for each way in which orders are worked out.
POLICIES: tuple[dict[str, float], ...] = (
    {},
    {"holding_cost": 0.1, "shortage_cost": 1.0, "shelf_life_days": 20},
)


def compile_kernels() -> None:
    with TemporaryDirectory(prefix="dtrs-") as scratch, display() as listener:
        data = Path(scratch, "sales")
        write_extracts(data, SIZES["small"].scaled(SCALE), listener.progress)
        for period in ("month", "week"):
            listener.started(f"by {period}")
            workspace = Workspace.create(Path(scratch, period))
            _run(workspace, Settings().updated(input={"data": data}, forecast={"period": period}))
        listener.started("without promotions")
        table = Path(scratch, "plain.parquet")
        panel = whole_panel(workspace).group_by(*SERIES, "date").agg(pl.sum("units"))
        panel.sink_parquet(table)
        _run(Workspace.create(Path(scratch, "plain")), Settings().updated(input={"data": table}))
        listener.started("orders")
        _order(workspace)
        # Its many products and rows take wider integers, for which kernels are compiled anew.
        listener.started("the demo")
        demo = Path(scratch, "demo")
        write_extracts(demo, SIZES["small"], listener.progress)
        _run(Workspace.create(Path(scratch, "large")), Settings().updated(input={"data": demo}))
    messages.print("The kernels are compiled.")


def _run(workspace: Workspace, settings: Settings) -> None:
    workspace.save_settings(with_mapping(settings))
    for stage in STAGES:
        StageRun(stage, workspace, quick_gates=True).run()


def _order(workspace: Workspace) -> None:
    forecaster = Forecaster.load(workspace / TUNED_MODEL.path)
    items = table_of(workspace, DEMAND).select(SERIES).unique(maintain_order=True).head(5)
    stock = items.with_columns(on_hand=pl.lit(1), lead_days=pl.lit(7))
    for columns in POLICIES:
        forecaster.order(stock.with_columns(**columns))
