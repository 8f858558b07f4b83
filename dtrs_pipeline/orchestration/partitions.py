"""The panel's monthly partitions. They come from the data, so new months need no restart."""

from collections.abc import Iterable
from datetime import date

import dagster as dg

from dtrs_pipeline.readers.panel import month_key

NAME = "months"
MONTHS = dg.DynamicPartitionsDefinition(name=NAME)


def register_months(instance: dg.DagsterInstance, months: Iterable[date]) -> list[str]:
    """Make `months` the partitions, and return their keys."""
    keys, known = sorted(map(month_key, months)), instance.get_dynamic_partitions(NAME)
    # A range follows the order of insertion, so keys go again from the first that is out of place.
    in_place = 0
    while in_place < min(len(keys), len(known)) and keys[in_place] == known[in_place]:
        in_place += 1
    for key in known[in_place:]:
        instance.delete_dynamic_partition(NAME, key)
    instance.add_dynamic_partitions(NAME, keys[in_place:])
    return keys


def range_tags(first: str, last: str) -> dict[str, str]:
    """Return the run tags that build an inclusive range of months in one run."""
    return {"dagster/asset_partition_range_start": first, "dagster/asset_partition_range_end": last}
