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


def page(template: str, scripts: Sequence[str] = (), data: Any = None, **values: Any) -> str:
    """Fill a template that extends `shell.html`.

    Args:
        template: It fills the blocks `title` and `body`, and perhaps `header`.
        scripts: Files of `scripts/`, which run after `charts.js`. The page allows no other script.
        data: Anything that JSON can hold. The scripts find it as `DATA`.
        **values: The template's own. It draws those of `charts.py` with `parts.html`.
    """
    own = "\n".join(_text(__package__, f"scripts/{name}") for name in ("charts.js", *scripts))
    texts = [_text(*CHART_LIBRARY), own]
    return render(
        template,
        style=_text(__package__, "templates/shell.css"),
        scripts=texts,
        script_hashes=list(map(_hash, texts)),
        data=data,
        **values,
    )


def without_library(text: str) -> str:
    """Return what a page holds of its own."""
    return text.replace(_text(*CHART_LIBRARY), "")


@cache
def _text(package: str, path: str) -> str:
    return files(package).joinpath(path).read_text("utf-8")


@cache
def _hash(script: str) -> str:
    return b64encode(sha256(script.encode()).digest()).decode()
