"""The panel's monthly partitions. They come from the data, so new months need no restart."""

from collections.abc import Iterable, Mapping

import dagster as dg

from dtrs_model.api.panel import MONTHS
from dtrs_pipeline.stages.arrivals import Months

NAME = "months"
RANGE_TAGS = ("dagster/asset_partition_range_start", "dagster/asset_partition_range_end")
BY_MONTH = dg.DynamicPartitionsDefinition(name=NAME)


def register_months(instance: dg.DagsterInstance, keys: Iterable[str]) -> None:
    """Make the months `keys` the partitions."""
    keys, known = sorted(set(keys)), instance.get_dynamic_partitions(NAME)
    # A range follows the order of insertion, so keys go again from the first that is out of place.
    in_place = 0
    while in_place < min(len(keys), len(known)) and keys[in_place] == known[in_place]:
        in_place += 1
    for key in known[in_place:]:
        instance.delete_dynamic_partition(NAME, key)
    instance.add_dynamic_partitions(NAME, keys[in_place:])


def range_tags(first: str, last: str) -> dict[str, str]:
    """Return the run tags that build an inclusive range of months in one run."""
    return dict(zip(RANGE_TAGS, (first, last), strict=True))


def tags_for(instance: dg.DagsterInstance, months: Months) -> dict[str, str]:
    """Register the months, and return the tags of a run over those that are due."""
    register_months(instance, map(MONTHS.key, months.every))
    return range_tags(MONTHS.key(months.due[0]), MONTHS.key(months.due[-1]))


def months_named(tags: Mapping[str, str]) -> list[str]:
    """Return the months that a run's tags name. They must stay partitions until it ends."""
    return [tags[name] for name in (*RANGE_TAGS, "dagster/partition") if name in tags]
