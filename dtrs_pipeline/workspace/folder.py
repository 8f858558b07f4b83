"""A workspace and where things stand in it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from dtrs_model import InputError
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.shipped import shipped_folder
from dtrs_pipeline.workspace.files import write_atomically

FORMAT_VERSION = 1
MARKER = "workspace.json"
SETTINGS = "dtrs.toml"
FOLDERS = (
    *("raw", "panel", "labels", "splits", "model", "evaluation", "outputs"),
    *("records", "drafts", "dagster", "demo_data"),
)


@dataclass(frozen=True)
class Workspace:
    """`workspace / "outputs"` is a path inside it."""

    root: Path

    def __truediv__(self, name: str) -> Path:
        return self.root / name

    @classmethod
    def open(cls, root: Path) -> "Workspace":
        marker = root / MARKER
        if not marker.is_file():
            raise InputError(
                f"{root} is not a workspace yet. Make one with `dtrs run` or `dtrs demo`."
            )
        try:
            version = int(json.loads(marker.read_text())["format"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{marker} is damaged. Restore it, or use a new workspace.") from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"{root} has format {version}, and this dtrs reads up to {FORMAT_VERSION}. "
                "Upgrade dtrs."
            )
        return cls(root.resolve())

    @classmethod
    def create(cls, root: Path) -> "Workspace":
        """Open the workspace at `root`, making it if need be."""
        if not (root / MARKER).exists():
            # Stages replace and clear folders by name, so a user's own must not be among them.
            if taken := [name for name in FOLDERS if (root / name).exists()]:
                raise InputError(
                    f"{root} is not a workspace, and already holds {', '.join(taken)}. "
                    "Give --workspace a new folder."
                )
            try:
                write_atomically(root / MARKER, json.dumps({"format": FORMAT_VERSION}) + "\n")
            except OSError as error:
                raise InputError(f"Cannot make a workspace at {root}: {error}") from error
        return cls.open(root)

    def dagster_home(self) -> Path:
        instance_settings = self / "dagster/dagster.yaml"
        if not instance_settings.exists():
            defaults = shipped_folder("dagster_home") / "dagster.yaml"
            write_atomically(instance_settings, defaults.read_text())
        return instance_settings.parent

    def settings(self) -> Settings:
        return Settings.read(self / SETTINGS)

    def save_settings(self, settings: Settings, keep_comments: bool = False) -> None:
        path = self / SETTINGS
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
            yield
        finally:
            lock.release()
