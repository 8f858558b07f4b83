"""The sample extracts as they would be delivered before their last month, and then that month."""

import os
import shutil
from pathlib import Path

import numpy as np

from dtrs_pipeline.readers.sources.iri import format as iri
from dtrs_pipeline.readers.sources.iri.sales import IriFile

LAST_YEAR = "Year11"
LAST_MONTH = 12


def deliver_all_but_the_last_month(sample: Path, data: Path) -> None:
    shutil.copytree(sample, data, ignore=lambda *_: [LAST_YEAR], copy_function=os.link)
    _deliver(sample, data, last=False)


def deliver_the_last_month(sample: Path, data: Path) -> None:
    _deliver(sample, data, last=True)


def _deliver(sample: Path, data: Path, last: bool) -> None:
    """Cut each of the last year's files at the first week of its last month."""
    for file in filter(None, map(IriFile.recognised, (sample / LAST_YEAR).rglob("*"))):
        cut = next(week for week in file.weeks if iri.week_ending(week).month == LAST_MONTH)
        weeks = [week for week in file.weeks if (week >= cut) == last]
        header, _, text = file.path.read_bytes().partition(b"\n")
        lines = np.frombuffer(text, np.uint8).reshape(-1, iri.SALES_WIDTH + 2)
        week = (lines[:, slice(*iri.SALES_FIELDS["WEEK"])] - ord("0")) @ [1000, 100, 10, 1]
        (folder := data / LAST_YEAR / file.category).mkdir(parents=True, exist_ok=True)
        name = f"{file.category}_{file.outlet}_{weeks[0]}_{weeks[-1]}"
        (folder / name).write_bytes(header + b"\n" + lines[(week >= cut) == last].tobytes())
        if not last:
            shutil.copy(file.path.with_name(iri.STORES_FILE), folder)
