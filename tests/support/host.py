"""A Dagster project with assets, `months` and a resource of its own, and two guests."""

import os
from pathlib import Path

import dagster as dg

from dtrs_pipeline import build_definitions

MONTHS = ["2020-02", "1999-12", "budget"]


@dg.asset(partitions_def=dg.DynamicPartitionsDefinition(name="months"))
def forecasts(workspace: dg.ResourceParam[str]):
    raise AssertionError("The host's assets are not ours to run.")


@dg.asset
def warehouse_sales():
    raise AssertionError("The host's assets are not ours to run.")


def hosting(*guests):
    own = dg.Definitions(
        [forecasts, warehouse_sales],
        jobs=[dg.define_asset_job("payroll", [warehouse_sales])],
        resources={"workspace": "the host's"},
        executor=dg.multiprocess_executor,
    )
    return dg.Definitions.merge(own, *guests)


@dg.definitions
def defs():
    folder = Path(os.environ["GUESTS"])
    return hosting(
        *(build_definitions(folder / name, name, [warehouse_sales]) for name in ("north", "south"))
    )
