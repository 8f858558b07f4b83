"""Runs the examples of the manual.

`python -m tests.support.manual [PAGE ...]` writes their output and pictures into the manual anew.
"""

import io
import logging
import os
import re
import shlex
import sys
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import matplotlib.pyplot as plt
import polars as pl
from rich.text import Text
from typer.testing import CliRunner

from dtrs_model import DataWarning
from dtrs_pipeline.cli.main import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<title>.*?)")?\n(?P<text>.*?)^```$',
    re.DOTALL | re.MULTILINE,
)
PICTURE = re.compile(r"!\[.*?\]\((.*?)\)")
# These print a table to a terminal, and CSV to anything else.
TABLE_COMMANDS = ("choose-promotions", "explain", "order", "predict", "recommend")


def commands_in(script):
    """Return the arguments of each `dtrs` command in a shell script."""
    lines = (shlex.split(line, comments=True) for line in script.splitlines())
    return [words[1:] for words in lines if words[:1] == ["dtrs"]]


def run_examples(page, draw=False):
    """Run a page's examples in the current folder, and return its text with their present output.

    Every Python block runs, and a CSV block with a title becomes a file of that name. A shell block
    runs only if the next block is its output. With `draw`, each plot replaces the next picture.
    """
    text = page.read_text("utf-8")
    names = {}
    printed = ""
    script = ""

    def run(block):
        nonlocal printed, script
        if block["title"] == "Output":
            output = "".join(map(_printed_by_command, commands_in(script))) or printed
            return f'```text title="Output"\n{_trimmed(output)}\n```'
        script = block["text"] if block["language"] == "sh" else ""
        printed = _printed_by_python(block["text"], names) if block["language"] == "python" else ""
        if block["language"] == "csv" and block["title"]:
            Path(block["title"]).write_text(block["text"])
        if plt.get_fignums():
            picture = page.parent / PICTURE.search(text, block.end())[1]
            if draw:
                plt.savefig(picture, dpi=110)
            plt.close("all")
        return block[0]

    plt.switch_backend("agg")
    # Another test may have left a figure open.
    plt.close("all")
    with pl.Config(), mock.patch.object(plt, "show"):
        return BLOCK.sub(run, text)


def _printed_by_python(code, names):
    # A reader would see a warning that the page does not show.
    with (
        redirect_stdout(io.StringIO()) as output,
        warnings.catch_warnings(action="error", category=DataWarning),
    ):
        exec(code, names)
    return output.getvalue()


def _printed_by_command(arguments):
    as_terminal = {"TTY_COMPATIBLE": "1" if arguments[0] in TABLE_COMMANDS else "0"}
    with mock.patch("sys.argv", ["dtrs", *arguments]):
        result = CliRunner().invoke(app, arguments, env=as_terminal, catch_exceptions=False)
    # Of a run, only the summary is shown, and not the notes before it.
    output = result.stdout if arguments[0] == "run" else result.output
    # Messages name files by their whole path, which here is in a temporary folder.
    return Text.from_ansi(output).plain.replace(f"{Path.cwd()}{os.sep}", "")


def _trimmed(output):
    return "\n".join(line.rstrip() for line in output.splitlines()).strip("\n")


if __name__ == "__main__":
    logging.getLogger("dtrs_model.common.compiling").disabled = True
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.relative_to(ROOT))
        with TemporaryDirectory() as folder, chdir(folder):
            page.write_text(run_examples(page, draw=True), "utf-8")
