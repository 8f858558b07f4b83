"""`dtrs demo` and `dtrs sample-iri`."""

import shutil
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.cli.display import display, messages
from dtrs_pipeline.cli.run import run_pipeline
from dtrs_pipeline.samples.complete_journey import CREDIT, complete_journey_sales
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import SETTINGS, Workspace


def run_demo(data: str, root: Path) -> None:
    workspace = Workspace.create(root)
    folder = workspace / "demo_data"
    if (workspace / SETTINGS).exists():
        own = workspace.settings().input.data
        if own is not None and not own.is_relative_to(folder):
            raise InputError(
                f"{root} holds the forecasts for {own}. Give the demo another --workspace."
            )
    with workspace.exclusive(wait=False):
        if data == "iri":
            path, horizon = folder / "iri", None
            shutil.rmtree(path, ignore_errors=True)
            write_sample(path, "small")
        else:
            path, horizon = folder / "complete_journey.parquet", 3
            sales = complete_journey_sales()
            folder.mkdir(exist_ok=True)
            sales.write_parquet(path)
            messages.print(CREDIT)
        run_pipeline(root, Settings().updated(input={"data": path}, forecast={"horizon": horizon}))


def write_sample(folder: Path, size: str, scale: float = 1) -> None:
    if not 0 < scale <= 1:
        raise InputError(f"--scale is {scale:g}; use a share above 0 and up to 1.")
    # Samples carry the names of real extracts, which must never be overwritten.
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Give a new folder for the sample.")
    shape = SIZES[size].scaled(scale)
    with display() as listener:
        listener.started("sample extracts")
        lines = write_extracts(folder, shape, listener.progress)
    messages.print(f"Wrote {lines:,} lines of synthetic weekly sales to {folder}")
