"""The cost of one more month: `dtrs run` on 120 months, again with a 121st, and again unchanged.

    python -m benchmarks.monthly [--scale 0.1]

Each is the real command in a process of its own, so start-up counts.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.panels import CACHE, show
from benchmarks.sample import extracts, parser_with_scale, seconds
from dtrs_pipeline.readers.iri import format as iri
from dtrs_pipeline.readers.iri.sales import IriFile

LAST_YEAR = "Year11"


def deliver_january(year: Path, into: Path) -> None:
    """Cut the first month out of each of a year's files."""
    for file in filter(None, map(IriFile.recognised, year.rglob("*"))):
        weeks = [week for week in file.weeks if iri.week_ending(week).month == 1]
        header, _, text = file.path.read_bytes().partition(b"\n")
        lines = np.frombuffer(text, np.uint8).reshape(-1, iri.SALES_WIDTH + 2)
        week = (lines[:, slice(*iri.SALES_FIELDS["WEEK"])] - ord("0")) @ [1000, 100, 10, 1]
        (folder := into / file.category).mkdir(parents=True, exist_ok=True)
        name = f"{file.category}_{file.outlet}_{weeks[0]}_{weeks[-1]}"
        (folder / name).write_bytes(header + b"\n" + lines[week <= weeks[-1]].tobytes())
        shutil.copy(file.path.with_name(iri.STORES_FILE), folder)


def main() -> None:
    scale = parser_with_scale(__doc__).parse_args().scale
    sample = extracts(scale)
    with TemporaryDirectory(dir=CACHE) as scratch:
        data, command = Path(scratch) / "data", [sys.executable, "-m", "dtrs_pipeline", "run"]

        def run() -> None:
            subprocess.run([*command, data, "--workspace", Path(scratch) / "work"], check=True)

        shutil.copytree(sample, data, ignore=lambda *_: [LAST_YEAR], copy_function=os.link)
        taken = seconds(run)
        deliver_january(sample / LAST_YEAR, data / LAST_YEAR)
        taken += seconds(run, run)
    table = pl.DataFrame({"run": ["120 months", "one more", "unchanged"], "seconds": taken})
    shares = table.with_columns(share=pl.col("seconds") / taken[0])
    show(f"Synthetic IRI extracts at scale {scale:g}", shares)


if __name__ == "__main__":
    main()
