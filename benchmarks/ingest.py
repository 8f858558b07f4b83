"""Raw IRI text to monthly rows, against pandas `read_csv` and `groupby`.

    python -m benchmarks.ingest [--scale 0.1]

pandas runs as it comes, on one thread, and again with files on as many threads as dtrs has.
The peer only sums units in memory. dtrs also checks every line, adds labels and exposure, and
keeps each parse on disk. The last figure adds the gates and the Parquet files of the panel.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import polars as pl

from benchmarks.panels import CACHE, show
from benchmarks.sample import extracts, ingest, parser_with_scale, seconds
from dtrs_model.common.workers import on_threads
from dtrs_pipeline.readers.panel.extracts import Extracts
from dtrs_pipeline.readers.sources.delivery import Delivery
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.readers.sources.extracts import parse_sources
from dtrs_pipeline.readers.sources.iri.format import WEEK_ZERO
from dtrs_pipeline.settings import Settings

KEYS = ["IRI_KEY", "SY", "GE", "VEND", "ITEM", "F", "D", "PR"]


def with_pandas(settings: Settings, threads: int = -1) -> tuple[int, float]:
    def summed(path: Path) -> pd.Series:
        lines = pd.read_csv(
            path, sep=r"\s+", usecols=[*KEYS, "WEEK", "UNITS"], dtype={"F": "category"}
        )
        sundays = np.datetime64(WEEK_ZERO) + 7 * lines["WEEK"].to_numpy()
        lines["month"] = sundays.astype("datetime64[M]").astype(int)
        return lines.groupby([*KEYS, "month"], observed=True, sort=False)["UNITS"].sum()

    paths = [source.path for source in find_sources(settings)]
    units = pd.concat(on_threads(summed, paths, threads))
    return len(units), units.sum()


def with_dtrs(settings: Settings) -> tuple[int, float]:
    with TemporaryDirectory(dir=CACHE) as scratch:
        parses = list(parse_sources(find_sources(settings), Path(scratch), settings))
        parsed = Extracts(Path(scratch), Delivery(parses, settings).ledger, settings)
        batches = parsed.batches(parsed.months)
        units = pl.concat(on_threads(lambda batch: batch.rows()[0]["units"], batches, -1))
    return len(units), units.sum()


def both_stages(settings: Settings) -> None:
    with TemporaryDirectory(dir=CACHE) as scratch:
        ingest(settings.input.data, Path(scratch))


def main() -> None:
    scale = parser_with_scale(__doc__).parse_args().scale
    settings = Settings().updated(input={"data": extracts(scale)})
    rows, _ = found = with_dtrs(settings)
    if found != (expected := with_pandas(settings)):
        raise SystemExit(f"Rows and units differ: {found} against {expected} from pandas.")
    ways = {
        "pandas": partial(with_pandas, threads=1),
        "pandas, threaded": with_pandas,
        "dtrs": with_dtrs,
        "dtrs, gated and published": both_stages,
    }
    taken = seconds(*(partial(way, settings) for way in ways.values()), repeats=2)
    table = pl.DataFrame({"reader": list(ways), "seconds": taken})
    over = {
        f"speed over {name}": taken[n] / table["seconds"] for n, name in enumerate(list(ways)[:2])
    }
    show(f"{rows:,} synthetic monthly rows", table.with_columns(**over))


if __name__ == "__main__":
    main()
