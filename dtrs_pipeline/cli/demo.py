"""`dtrs demo` and `dtrs sample-iri`."""

from pathlib import Path
from tempfile import TemporaryDirectory

from dtrs_model import InputError
from dtrs_pipeline.cli.display import display, messages, show_notice
from dtrs_pipeline.cli.options import with_what_lasts
from dtrs_pipeline.cli.run import run_pipeline
from dtrs_pipeline.samples.complete_journey import (
    CREDIT,
    complete_journey_names,
    complete_journey_sales,
)
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.samples.names import product_names
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import file_digest, is_intact, move
from dtrs_pipeline.workspace.folder import SETTINGS, Workspace

NAMES = "products.csv"
# The sample delists products every month, and lacks no sales. With only 200 products, an average
# one has the share from which a run usually warns that it has stopped reporting.
SILENT_SHARE = 0.02


def run_demo(data: str, root: Path, verbose: bool) -> None:
    workspace = Workspace.create(root)
    folder = workspace / "demo_data"
    if (workspace / SETTINGS).exists():
        own = workspace.settings().input.data
        if own is not None and not own.is_relative_to(folder):
            raise InputError(
                f"{root} holds the forecasts for {own}. Give the demo another --workspace."
            )
    with workspace.exclusive(wait=False):
        with TemporaryDirectory(prefix=".dtrs-", dir=workspace.root) as scratch:
            made = Path(scratch)
            if data == "iri":
                name, horizon = "iri", None
                write_sample(made / name, "small", shown_as=folder / name)
                _keep_only_sales(made / name)
                product_names(SIZES["small"]).write_csv(made / NAMES)
            else:
                name, horizon = "complete_journey.parquet", 3
                complete_journey_sales().write_parquet(made / name)
                complete_journey_names().write_csv(made / NAMES)
                messages.print(CREDIT)
            _add_missing(made, folder)
        settings = Settings().updated(
            input={"data": folder / name},
            lookups={"product": folder / NAMES},
            forecast={"horizon": horizon},
            gates={"silent_product": {"threshold": SILENT_SHARE}},
        )
        run_pipeline(root, with_what_lasts(settings, root, {}), verbose=verbose)


def _keep_only_sales(folder: Path) -> None:
    """A run would name each file that it does not read."""
    move(folder / "README.txt", folder.with_name("README.txt"))
    for path in list(folder.rglob("*_PANEL_*")):
        path.unlink()


def _add_missing(made: Path, folder: Path) -> None:
    """Files that are there already stay, since someone may have edited them."""
    for path in filter(Path.is_file, list(made.rglob("*"))):
        if not (place := folder / path.relative_to(made)).exists():
            move(path, place)
        elif not is_intact(place, file_digest(path)):
            show_notice(f"{place} differs from the demo's own, and is used as it is.")


def write_sample(folder: Path, size: str, scale: float = 1, shown_as: Path | None = None) -> None:
    if not 0 < scale <= 1:
        raise InputError(f"--scale is {scale:g}; use a share above 0 and up to 1.")
    # Samples carry the names of real extracts, which must never be overwritten.
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Give a new folder for the sample.")
    shape = SIZES[size].scaled(scale)
    with display() as listener:
        listener.started("sample extracts")
        lines = write_extracts(folder, shape, listener.progress)
    messages.print(f"Wrote {lines:,} lines of synthetic weekly sales to {shown_as or folder}")
