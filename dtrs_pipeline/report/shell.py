"""The frame of every page: one file with its styles, scripts and data, which needs no network."""

from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Any

from dtrs_pipeline.report.page import render

# Where the package `plotly` keeps plotly.js, which draws the charts. Its licence is MIT.
CHART_LIBRARY = ("plotly", "package_data/plotly.min.js")
# Its place in a page. Users' text cannot pass for this, since it is escaped.
_LIBRARY_SLOT = b"<script></script>"


def page(template: str, scripts: Sequence[str] = (), data: Any = None, **values: Any) -> str:
    """Fill a template that extends `shell.html`. The page still needs `with_library`.

    Args:
        template: It fills the blocks `title` and `body`, and perhaps `header`.
        scripts: Files of `scripts/`, which run after `charts.js`. The page allows no other script.
        data: Anything that JSON can hold. The scripts find it as `DATA`.
        **values: The template's own. It draws those of `charts.py` with `parts.html`.
    """
    own = "\n".join(_text(f"scripts/{name}") for name in ("charts.js", *scripts))
    return render(
        template,
        style=_text("templates/shell.css"),
        script=own,
        script_hashes=[_hash(_library()), _hash(own.encode())],
        data=data,
        **values,
    )


def with_library(text: str) -> bytes:
    """Return the file of a `page`. The library is megabytes, and so never goes through Jinja."""
    return text.encode().replace(_LIBRARY_SLOT, b"<script>%s</script>" % _library(), 1)


def _text(path: str) -> str:
    return files(__package__).joinpath(path).read_text("utf-8")


@cache
def _library() -> bytes:
    package, path = CHART_LIBRARY
    return files(package).joinpath(path).read_bytes()


def _hash(script: bytes) -> str:
    return b64encode(sha256(script).digest()).decode()
