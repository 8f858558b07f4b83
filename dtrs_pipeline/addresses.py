"""The address of a database: a PostgreSQL URL without its password, or an SQLite file."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import unquote

from dtrs_model import InputError

POSTGRESQL = "postgresql://"
SQLITE_START = b"SQLite format 3\0"
_URL = re.compile(r"([A-Za-z][\w-]+)(?:\+\w+)?://(.*)", re.DOTALL)
# libpq's pairs of keyword and value, or a URL with a slip before its user.
_NO_FILE = re.compile(r"(?i:\b(host|dbname|password) *=)|://|^[^/\\]*:/?[^/\\]*@")

# libpq ends the user and password at the first @. People paste both without escaping them, so
# here they end at the first @ that a well-formed host, name and options follow.
_HOST = r"(?:\[[^]@/]*\]|[^][@/?:,]*)(?::\d*)?"
_NAME = r"[^?@]*|[^?/:]*"
_MAY_HOLD_AT_SIGN = (
    r"user|(?i:password)|dbname|host|options|passfile|service\w*|\w*application_name"
    r"|ssl\w+|oauth_\w+|krbsrvname|requirepeer"
)
_OPTION = rf"(?:{_MAY_HOLD_AT_SIGN})=[^&]*|[\w%]+=[^&@]*"
_PARTS = re.compile(
    rf"""
    (?P<credentials>(?P<user>[^:/]*?|[^:@]*(?=:))(?::(?P<password>.*?))?@)??
    (?P<hosts>{_HOST}(?:,{_HOST})*)
    (?:/(?P<name>{_NAME}))?
    (?:\?(?P<options>(?:(?>{_OPTION})(?:&|\Z))*))?
    """,
    re.VERBOSE | re.DOTALL,
)
# Credentials with this run on into a misspelt option, and what follows its @ is no host.
_HOST_AND_OPTION = re.compile(r"[@/].*\?[a-z_]{3,}=", re.DOTALL)
_OTHER_SECRETS = ("sslpassword", "oauth_client_secret", "scram_client_key", "scram_server_key")


@dataclass(frozen=True)
class Url:
    """A PostgreSQL URL without its password. Each part is escaped as libpq needs it."""

    user: str
    hosts: str
    name: str | None
    options: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> tuple[Self, str | None]:
        """Return the URL and its password. No error repeats the text, since it may hold one."""
        parts = _PARTS.fullmatch(text.partition("://")[2])
        if parts is None or _HOST_AND_OPTION.search(parts["credentials"] or "") or "%00" in text:
            raise InputError(
                "The database's address is not of the form postgresql://user@host:port/name?"
                "option=value. Give any password as PGPASSWORD. Within a part, write @ as %40, "
                ": as %3A, / as %2F, ? as %3F, & as %26 and % as %25."
            )
        password, options = parts["password"], {}
        for option in filter(None, (parts["options"] or "").split("&")):
            keyword, _, value = option.partition("=")
            if (meant := unquote(keyword).lower()) in _OTHER_SECRETS:
                raise InputError(f"Take {meant} out of the address, and put it in pg_service.conf.")
            if meant == "password":
                password = value
            else:
                options[keyword] = value
        user = (parts["user"] or "").replace("@", "%40").replace("/", "%2F")
        # A password is bytes to libpq, and they need not be UTF-8.
        password = unquote(password, errors="surrogateescape") if password else None
        return cls(user, parts["hosts"], parts["name"], options), password

    def __str__(self) -> str:
        user = f"{self.user}@" if self.user else ""
        options = "&".join(f"{keyword}={value}" for keyword, value in self.options.items())
        if self.name is None:
            # Before the first slash, libpq would take an @ for the end of the user.
            name, options = "", options.replace("@", "%40")
        else:
            name = f"/{self.name}"
        return f"{POSTGRESQL}{user}{self.hosts}{name}?{options}".removesuffix("?")


def is_url(text: object) -> bool:
    return isinstance(text, str) and _URL.fullmatch(text) is not None


def address_of(text: str) -> str | Path:
    """Return the URL of a PostgreSQL database, or the path of an SQLite one."""
    if (url := _URL.fullmatch(text)) is None:
        if _NO_FILE.search(text):
            raise InputError("Give the database as a URL: postgresql://user@host/name.")
        return Path(text)
    if url[1] in ("postgres", "postgresql"):
        return POSTGRESQL + url[2]
    if url[1] == "sqlite":
        return Path(url[2].removeprefix("/"))
    raise InputError(
        f"dtrs reads files, SQLite and PostgreSQL, not {url[1]}. Export the table as Parquet."
    )


def split_password(text: str) -> tuple[str, str | None]:
    """Return a URL without its password, and that."""
    url, password = Url.parse(text)
    return str(url), password


def without_secrets(message: str) -> str:
    password = os.environ.get("PGPASSWORD")
    return re.sub(rf"(?<!\w){re.escape(password)}(?!\w)", "***", message) if password else message


def is_sqlite(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SQLITE_START)) == SQLITE_START
