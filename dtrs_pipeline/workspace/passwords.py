"""Passwords that earlier releases overlooked in an address, and so saved."""

import json
import logging
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain, product
from pathlib import Path
from typing import Any

import tomlkit

from dtrs_model import InputError
from dtrs_pipeline.addresses import address_of, is_url, split_password
from dtrs_pipeline.workspace.files import write_atomically

# Each of these holds the settings of some run.
COPIES = ("records/*.json", "outputs/manifest.json", "history/*/manifest.json")
# Whoever needs a damaged file reports it.
DAMAGE = (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError)


def remove_passwords(settings: Path) -> None:
    """Take them out of a workspace's `settings` and their copies. This process still uses them."""
    for path in chain.from_iterable(map(settings.parent.glob, COPIES)):
        with suppress(*DAMAGE):
            stored = json.loads(path.read_bytes())
            if _take_out(stored["settings"]):
                write_atomically(path, json.dumps(stored, indent=1, ensure_ascii=False))
    with suppress(*DAMAGE):
        text = settings.read_text(encoding="utf-8-sig")
        # tomlkit keeps comments, but is too slow to be used at every opening.
        if passwords := _take_out(tomllib.loads(text)):
            _take_out(document := tomlkit.parse(text))
            write_atomically(settings, tomlkit.dumps(document))
            os.environ.setdefault("PGPASSWORD", passwords[0])
            logging.getLogger(__name__).warning(
                "Warning: %s held a password, which is now taken out. For later runs, set "
                "PGPASSWORD. Change the password too: Dagster's logs of earlier runs may show it.",
                settings,
            )


def _take_out(sections: Mapping[str, Any]) -> list[str]:
    passwords = []
    for section, name in _urls(sections):
        # The settings refuse an address that cannot be read, and say why.
        with suppress(InputError):
            if isinstance(url := address_of(section[name]), str):
                rest, password = split_password(url)
                if password is not None:
                    section[name] = rest
                    passwords.append(password)
    return passwords


def _urls(sections: Mapping[str, Any]) -> Iterator[tuple[dict[str, str], str]]:
    for title, name in product(("input", "outputs"), ("data", "database")):
        if is_url(sections.get(title, {}).get(name)):
            yield sections[title], name
