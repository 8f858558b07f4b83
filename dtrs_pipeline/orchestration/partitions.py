"""The panel's monthly partitions. They come from the data, so new months need no restart."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import dagster as dg

from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.workspace.folder import Workspace

PARTITION_TAG = "dagster/partition"
RANGE_TAGS = ("dagster/asset_partition_range_start", "dagster/asset_partition_range_end")


@dataclass(frozen=True)
class Partitions:
    """A workspace's months, as a Dagster instance has them."""

    instance: dg.DagsterInstance
    workspace: Workspace
    names: Names

    @property
    def registered(self) -> list[str]:
        return list(self.instance.get_dynamic_partitions(self.names.months))

    def register(self, keys: Iterable[str]) -> None:
        """Make the months `keys` the partitions."""
        keys = sorted(set(keys))
        registered = self.registered
        # A range follows the order of insertion, so keys go again from the first out of place.
        in_place = 0
        while in_place < min(len(keys), len(registered)) and keys[in_place] == registered[in_place]:
            in_place += 1
        if self._are_ours:
            for key in registered[in_place:]:
                self.instance.delete_dynamic_partition(self.names.months, key)
        self.instance.add_dynamic_partitions(self.names.months, keys[in_place:])

    def offer(self, months: Iterable[date]) -> None:
        """Add any of `months` that are missing, so that a run can be started on them.

        None is deleted, since a month that failed its check is in no panel. The UI starts no run
        without a partition, so the present month stands in until a run has found the real ones.
        """
        registered = self.registered
        if missing := set(map(MONTHS.key, months)) - set(registered):
            self.register([*registered, *missing])
        elif not registered:
            self.register([MONTHS.key(date.today())])

    @property
    def _are_ours(self) -> bool:
        """In any instance but the workspace's own, plain `months` may be someone else's too."""
        home = (self.workspace / "dagster").resolve()
        return self.names.is_guest or Path(self.instance.root_directory).resolve() == home


def range_tags(first: str, last: str) -> dict[str, str]:
    """Return the run tags that build an inclusive range of months in one run."""
    return dict(zip(RANGE_TAGS, (first, last), strict=True))


def months_named(tags: Mapping[str, str]) -> list[str]:
    """Return the months that a run's tags name. They must stay partitions until it ends."""
    return [tags[name] for name in (*RANGE_TAGS, PARTITION_TAG) if name in tags]
