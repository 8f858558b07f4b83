"""A workspace and where things stand in it."""

import atexit
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dtrs_model import InputError
from dtrs_model.common.errors import refuse_newer_format
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.shipped import shipped_folder
from dtrs_pipeline.workspace import migrations
from dtrs_pipeline.workspace.files import digests_kept_in, write_atomically

# The format of the folder's layout that this release writes, and the file that states it.
LAYOUT_FORMAT = 2
MARKER = "workspace.json"
SETTINGS = "dtrs.toml"
# Folders whose files are themselves the proof of what dtrs wrote, or that Dagster writes.
RESERVED = ("records", "dagster")
# The digests of large files, which spare a run from reading those that have not changed.
DIGESTS = "records/digests.json"
# Holds the copy of sales that come from a database.
FETCHED = ".database"
# Holds the adjustments and the plan that users have given.
GIVEN = "given"
# The last `dtrs run`. It goes with the Dagster instance, which must have seen that run.
LAST_RUN = "dagster/last_run.json"


@dataclass(frozen=True)
class Workspace:
    """`workspace / "outputs"` is a path inside it. `overrides` lie on top of its settings."""

    root: Path
    overrides: dict[str, Any] = field(default_factory=dict)

    def __truediv__(self, name: str) -> Path:
        return self.root / name

    @classmethod
    def open(cls, root: Path) -> "Workspace":
        """Open the workspace at `root`. One that is missing or of a later release is refused."""
        _layout_format(root)
        migrations.remove_passwords(root / SETTINGS)
        return cls(root.resolve())

    @classmethod
    def create(cls, root: Path) -> "Workspace":
        """Open the workspace at `root`, making it if need be."""
        if not (root / MARKER).exists():
            if taken := [name for name in RESERVED if (root / name).exists()]:
                raise InputError(
                    f"{root} is not a workspace, and already holds {', '.join(taken)}. "
                    "Give --workspace a new folder."
                )
            try:
                _write_marker(root)
            except OSError as error:
                raise InputError(f"Cannot make a workspace at {root}: {error}") from error
        return cls.open(root)

    def dagster_home(self) -> Path:
        """Return the folder of the workspace's own Dagster instance, with its settings in place."""
        home = self / "dagster"
        defaults = (shipped_folder("dagster_home") / "dagster.yaml").read_text()
        migrations.upgrade_dagster_yaml(home / "dagster.yaml", defaults)
        # Dagster puts this path into database addresses without quoting it.
        return _plain_link_to(home) if re.search(r"[%?]", str(home)) else home

    def settings(self) -> Settings:
        """Read `dtrs.toml`, with the overrides. For a database, `input.data` is the local copy."""
        settings = Settings.read(self / SETTINGS, self.overrides)
        if settings.input.database is None:
            return settings
        name = re.sub(r"\W+", "_", settings.input.table or "query")
        return settings.updated(input={"data": (self / FETCHED / name).resolve()})

    def saved_settings(self) -> Settings:
        """Return the settings without the overrides, which hold for one run only."""
        return replace(self, overrides={}).settings()

    def save_settings(self, settings: Settings, keep_comments: bool = False) -> None:
        """Write `dtrs.toml`, with the comments of the present file if they are to be kept."""
        path = self / SETTINGS
        settings = settings.updated(input={"data": None} if settings.input.database else {})
        previous = path.read_text(encoding="utf-8-sig") if keep_comments and path.exists() else ""
        write_atomically(path, settings.to_toml(previous))

    @contextmanager
    def exclusive(self, wait: bool) -> Iterator[None]:
        """Keep other processes out. The lock dies with its holder, and a thread may nest it."""
        lock = FileLock(self / ".lock", is_singleton=True)
        try:
            lock.acquire(blocking=wait)
        except Timeout:
            raise InputError(f"Another run is using {self.root}. Wait for it to end.") from None
        try:
            if _layout_format(self.root) < LAYOUT_FORMAT:
                migrations.upgrade_layout(self.root)
                _write_marker(self.root)
            with digests_kept_in(self / DIGESTS) if lock.lock_counter == 1 else nullcontext():
                yield
        finally:
            lock.release()


@cache
def _plain_link_to(folder: Path) -> Path:
    """Return a link to `folder` from a temporary place, which lasts as long as this process."""
    link = Path(tempfile.mkdtemp(prefix="dtrs-")) / folder.name
    link.symlink_to(folder, target_is_directory=True)
    atexit.register(shutil.rmtree, link.parent, ignore_errors=True)
    return link


def _layout_format(root: Path) -> int:
    """Return the format of the workspace at `root`, and refuse one of a later release."""
    marker = root / MARKER
    if not marker.is_file():
        raise InputError(f"{root} is not a workspace yet. Make one with `dtrs run` or `dtrs demo`.")
    try:
        version = int(json.loads(marker.read_text())["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{marker} is damaged. Restore it, or use a new workspace.") from error
    refuse_newer_format(root, version, LAYOUT_FORMAT)
    return version


def _write_marker(root: Path) -> None:
    write_atomically(root / MARKER, json.dumps({"format": LAYOUT_FORMAT}) + "\n")
