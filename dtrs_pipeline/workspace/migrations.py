"""Migrations: how a workspace of an earlier release is brought up to date.

The layout of the folder has a format, which `workspace.json` states. Smaller changes kept that
format and are told by what a file lacks, so they go by the release that wrote it.

    From         To                  Step                     Taken when
    format 1     format 2            upgrade_layout           a run locks the workspace
    format 1     format 2            outputs_of_format_1      a set replaces the outputs
    dtrs 0.2     0.3                 recorded_setting         a record is checked
    dtrs 0.2     0.3                 scores_with_period       accuracy is carried on
    dtrs 0.2     0.3                 with_held_mapping *      a run starts
    dtrs 0.3     0.4                 recorded_setting         a record is checked
    dtrs 0.3     0.4                 remove_passwords         the workspace is opened
    dtrs 0.3     given/, format 1    adjustments_of_0_3 *     adjustments are taken up
    dtrs 0.3     given/, format 1    meanings_of_0_3 *        an old sheet has been edited
    any          the present         upgrade_dagster_yaml     Dagster starts

The steps with a star need the readers or the model, and so are in `stages.data.migrations`. A
field that was merely added to a record or a manifest needs no step: it has a default. Model files
have their own formats, in `dtrs_model.storage`.

Each step may be taken twice, since a run can be killed at any time. `tests/formats/` holds
workspaces of each release.
"""

import json
import logging
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain, product
from pathlib import Path
from typing import Any

import polars as pl
import tomlkit

from dtrs_model import InputError
from dtrs_pipeline.addresses import address_of, is_url, split_password
from dtrs_pipeline.workspace.files import write_atomically

# What stages were built with, before their records named these settings.
_UNRECORDED_SETTINGS: dict[str, object] = {
    # Recorded since dtrs 0.3.
    "forecast.period": "month",
    "forecast.quantiles": [],
    "adjustments": [],
    # Recorded since dtrs 0.4.
    "revision of the adjustments": None,
}
# Each of these holds the settings of some run.
_COPIES_OF_SETTINGS = ("records/*.json", "outputs/manifest.json", "history/*/manifest.json")
# What a damaged file raises. A step passes it by, and whoever needs the file reports it.
_DAMAGE = (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError)


def upgrade_layout(root: Path) -> None:
    """From format 1 to 2: `outputs/` is no longer written by stages, but published as a whole.

    Once the records of the two stages that wrote there no longer claim those files, the files are
    left alone until a set takes their place. The caller holds the lock.
    """
    for path in (root / "records/forecasts.json", root / "records/intervals.json"):
        with suppress(FileNotFoundError, ValueError, KeyError):
            files = json.loads(path.read_bytes())["files"]
            claimed = {name: files[name] for name in files if not name.startswith("outputs/")}
            record = {"objection": "it has not been built", "files": claimed}
            write_atomically(path, json.dumps(record))


def outputs_of_format_1(outputs: Path) -> list[str]:
    """From format 1 to 2: name the files that dtrs wrote in `outputs`, which has no manifest."""
    names = ["forecasts.parquet", "intervals.parquet"]
    return names if all((outputs / name).is_file() for name in names) else []


def recorded_setting(recorded: Mapping[str, object], name: str, now: object) -> object:
    """From dtrs 0.2 and 0.3: return the setting `name` that a stage was built with.

    Args:
        recorded: The settings in the stage's record.
        now: The setting's present value. It is assumed where nothing is known of the old one.
    """
    return recorded.get(name, _UNRECORDED_SETTINGS.get(name, now))


def scores_with_period(scores: pl.DataFrame) -> pl.DataFrame:
    """From dtrs 0.2 to 0.3: the accuracy table names its `period`, which was always the month."""
    return scores if "period" in scores.columns else scores.with_columns(period=pl.lit("month"))


def upgrade_dagster_yaml(path: Path, defaults: str) -> None:
    """From any release: write Dagster's `defaults` to `path`, unless someone has edited it.

    Releases only ever add sections to the defaults, and each starts with a comment. So a file that
    nobody has edited is the start of the present one.
    """
    text = path.read_text("utf-8") if path.exists() else ""
    if not text or defaults.startswith(f"{text}\n# "):
        write_atomically(path, defaults)


def remove_passwords(settings: Path) -> None:
    """From dtrs 0.3 to 0.4: take passwords out of the file of `settings`, and of their copies.

    That release overlooked the password in some forms of address, and so saved it. This process
    can still use it, through PGPASSWORD.
    """
    for path in chain.from_iterable(map(settings.parent.glob, _COPIES_OF_SETTINGS)):
        with suppress(*_DAMAGE):
            stored = json.loads(path.read_bytes())
            if _take_out_passwords(stored["settings"]):
                write_atomically(path, json.dumps(stored, indent=1, ensure_ascii=False))
    with suppress(*_DAMAGE):
        text = settings.read_text(encoding="utf-8-sig")
        # tomlkit keeps comments, but is too slow to be used at every opening.
        if passwords := _take_out_passwords(tomllib.loads(text)):
            document = tomlkit.parse(text)
            _take_out_passwords(document)
            write_atomically(settings, tomlkit.dumps(document))
            os.environ.setdefault("PGPASSWORD", passwords[0])
            logging.getLogger(__name__).warning(
                "Warning: %s held a password, which is now taken out. For later runs, set "
                "PGPASSWORD. Change the password too: Dagster's logs of earlier runs may show it.",
                settings,
            )


def _take_out_passwords(sections: Mapping[str, Any]) -> list[str]:
    """Change the addresses in these `sections` of settings, and return the passwords they had."""
    passwords = []
    for title, name in product(("input", "outputs"), ("data", "database")):
        section = sections.get(title, {})
        if not is_url(section.get(name)):
            continue
        # The settings refuse an address that cannot be read, and say why.
        with suppress(InputError):
            address = address_of(section[name])
            if isinstance(address, str):
                bare_address, password = split_password(address)
                if password is not None:
                    section[name] = bare_address
                    passwords.append(password)
    return passwords
