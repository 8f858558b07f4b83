"""A workspace and where things stand in it."""

import atexit
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dtrs_model import InputError
from dtrs_model.common.errors import refuse_newer_format
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.shipped import shipped_folder
from dtrs_pipeline.workspace.files import write_atomically
from dtrs_pipeline.workspace.passwords import remove_passwords

FORMAT_VERSION = 2
MARKER = "workspace.json"
SETTINGS = "dtrs.toml"
# Folders whose files are themselves the proof of what dtrs wrote, or that Dagster writes.
RESERVED = ("records", "dagster")
# Holds the copy of sales that come from a database.
FETCHED = ".database"
# Holds the adjustments and the plan that users have given.
GIVEN = "given"


@dataclass(frozen=True)
class Workspace:
    """`workspace / "outputs"` is a path inside it. `overrides` lie on top of its settings."""

    root: Path
    overrides: dict[str, Any] = field(default_factory=dict)

    def __truediv__(self, name: str) -> Path:
        return self.root / name

    @classmethod
    def open(cls, root: Path) -> "Workspace":
        cls._format(root)
        remove_passwords(root / SETTINGS)
        return cls(root.resolve())

    @staticmethod
    def _format(root: Path) -> int:
        marker = root / MARKER
        if not marker.is_file():
            raise InputError(
                f"{root} is not a workspace yet. Make one with `dtrs run` or `dtrs demo`."
            )
        try:
            version = int(json.loads(marker.read_text())["format"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{marker} is damaged. Restore it, or use a new workspace.") from error
        refuse_newer_format(root, version, FORMAT_VERSION)
        return version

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
                _mark(root)
            except OSError as error:
                raise InputError(f"Cannot make a workspace at {root}: {error}") from error
        return cls.open(root)

    def dagster_home(self) -> Path:
        home = self / "dagster"
        path, shipped = home / "dagster.yaml", shipped_folder("dagster_home") / "dagster.yaml"
        own, defaults = path.read_text("utf-8") if path.exists() else "", shipped.read_text()
        # An earlier release's defaults are the start of these. An edited file is left alone.
        if own != defaults and defaults.startswith(f"{own}\n# " if own else ""):
            write_atomically(path, defaults)
        # Dagster puts this path into database addresses without quoting it.
        return _plain_link_to(home) if re.search(r"[%?]", str(home)) else home

    def settings(self) -> Settings:
        settings = Settings.read(self / SETTINGS, self.overrides)
        if settings.input.database is None:
            return settings
        name = re.sub(r"\W+", "_", settings.input.table or "query")
        return settings.updated(input={"data": (self / FETCHED / name).resolve()})

    def save_settings(self, settings: Settings, keep_comments: bool = False) -> None:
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
            self._upgrade()
            yield
        finally:
            lock.release()

    def _upgrade(self) -> None:
        if self._format(self.root) == 1:
            # These two stages wrote straight into outputs/. Once their records no longer claim
            # those files, they leave them alone until a whole set takes their place.
            for path in (self / "records/forecasts.json", self / "records/intervals.json"):
                with suppress(FileNotFoundError, ValueError, KeyError):
                    files = json.loads(path.read_bytes())["files"].items()
                    own = {name: each for name, each in files if not name.startswith("outputs/")}
                    record = {"objection": "it has not been built", "files": own}
                    write_atomically(path, json.dumps(record))
            _mark(self.root)


def _mark(root: Path) -> None:
    write_atomically(root / MARKER, json.dumps({"format": FORMAT_VERSION}) + "\n")


@cache
def _plain_link_to(folder: Path) -> Path:
    link = Path(tempfile.mkdtemp(prefix="dtrs-")) / folder.name
    link.symlink_to(folder, target_is_directory=True)
    atexit.register(shutil.rmtree, link.parent, ignore_errors=True)
    return link
