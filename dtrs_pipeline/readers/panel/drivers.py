"""The drivers of all source files together, and those that IRI's promotions stand for."""

import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_pipeline.readers.sources.iri.format import PROMOTION_IDS, PROMOTIONS

_PARTS = {
    "feature": [feature for feature, _, _ in PROMOTIONS],
    "display": [("none", "minor", "major")[display] for _, display, _ in PROMOTIONS],
    "price_cut": [("no", "yes")[cut] for *_, cut in PROMOTIONS],
}
# Each promotion's parts, spelt out so that a rare one is known by them.
IRI_DRIVERS = {
    name: pl.col("promotion").replace_strict(PROMOTION_IDS, values, default=None)
    for name, values in _PARTS.items()
}


def refuse_mixed_drivers(
    schemas: list[tuple[str, pa.Schema]], drivers: list[str], is_iri: bool
) -> None:
    """Each driver must have values somewhere, and be a number in all sources or in none."""
    for name in drivers:
        kinds = {
            pa.types.is_dictionary(schema.field(name).type): source
            for source, schema in schemas
            if name in schema.names
        }
        if not kinds and not (is_iri and name in IRI_DRIVERS):
            raise InputError(f"The sales have no values for the driver {name}. Correct --drivers.")
        if len(kinds) > 1:
            raise InputError(
                f"The driver {name} holds numbers in {kinds[False]}, but text in {kinds[True]}. "
                "Write it the same way in all files."
            )
