"""One part of each large table, judged by Great Expectations and by the screening in Polars.

python -m benchmarks.gates [--rows 1000000]

The rows are synthetic, and break no rule.
"""

import argparse
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from benchmarks.panels import show
from benchmarks.sample import seconds
from dtrs_pipeline.gates.contracts import Contract, load_contract
from dtrs_pipeline.gates.validation import validate
from dtrs_pipeline.settings import GateSettings

LARGE_TABLES = ("monthly_panel", "forecasts", "intervals", "demand", "promotion_ranking")


def sound_table(contract: Contract, rows: int) -> pl.DataFrame:
    ids = pl.Series(np.arange(rows) % 1000).cast(pl.String)
    by_type = {
        "text": ids.cast(pl.Enum(ids.unique())),
        "date": date(2020, 1, 1),
        "number": 1.0,
        "integer": pl.Series(np.ones(rows, int)),
        "boolean": False,
    }
    cells = {name: by_type[column.type] for name, column in contract.columns.items()}
    allowed = {
        rule["kwargs"]["column"]: rule["kwargs"].get("value_set", [1])[0]
        for rule in contract.expectations
    }
    cells |= {name: allowed[name] for name in contract.audits}
    return pl.DataFrame(cells).rechunk()


def timed(name: str, rows: int) -> dict:
    contract = load_contract(name).under(GateSettings())
    table = sound_table(contract, rows)
    assert validate(table, contract) == []
    judges = (partial(validate, table, contract, quick) for quick in (False, True))
    full, screened = seconds(*judges, repeats=3)
    return {
        "table": name,
        "Great Expectations: s": full,
        "screening: s": screened,
        "ratio": full / screened,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    show(f"A part of {rows:,} rows", pl.DataFrame(timed(name, rows) for name in LARGE_TABLES))


if __name__ == "__main__":
    main()
