"""The address of a database: a PostgreSQL URL without its password, or an SQLite file."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from dtrs_model import InputError

POSTGRESQL = "postgresql://"
SQLITE_START = b"SQLite format 3\0"
_URL = re.compile(r"([A-Za-z][\w-]+)(?:\+\w+)?://(.*)", re.DOTALL)
# Up to the last @, since people paste passwords without escaping them.
_BEFORE_HOST = re.compile(r"^(postgresql://[^:/?@]*):(?!\d+[/?][^@]*=)(.*)@(?=[^@]*$)", re.DOTALL)
_IN_QUERY = re.compile(r"(?<=[?&])password=([^&]*)&?")


def is_url(text: object) -> bool:
    return isinstance(text, str) and _URL.fullmatch(text) is not None


def address_of(text: str) -> str | Path:
    """Return the URL of a PostgreSQL database, or the path of an SQLite one."""
    if (url := _URL.fullmatch(text)) is None:
        if re.search(r"\b(host|dbname|password)=", text):
            raise InputError("Give the database as a URL: postgresql://user@host/name.")
        return Path(text)
    if url[1] in ("postgres", "postgresql"):
        return POSTGRESQL + url[2]
    if url[1] == "sqlite":
        return Path(url[2].removeprefix("/"))
    raise InputError(
        f"dtrs reads files, SQLite and PostgreSQL, not {url[1]}. Export the table as Parquet."
    )


def split_password(url: str) -> tuple[str, str | None]:
    """Return a URL without its password, and that."""
    if re.search(r"[?&]sslpassword=", url):
        raise InputError("Take sslpassword out of the address, and put it in pg_service.conf.")
    password = None
    if found := _IN_QUERY.search(url):
        url, password = _IN_QUERY.sub("", url).rstrip("?&"), unquote(found[1])
    if found := _BEFORE_HOST.search(url):
        url, password = f"{found[1]}@{url[found.end() :]}", unquote(found[2])
    return url, password


def without_secrets(message: str) -> str:
    password = os.environ.get("PGPASSWORD")
    return re.sub(rf"(?<!\w){re.escape(password)}(?!\w)", "***", message) if password else message


def is_sqlite(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SQLITE_START)) == SQLITE_START
