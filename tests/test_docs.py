"""The manual's examples print what it shows, and its commands, links and names are real."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import polars as pl
import pytest
from typer.main import get_command

import dtrs_model
from dtrs_pipeline.cli.main import app
from dtrs_pipeline.settings import Settings
from tests.support.command import dtrs
from tests.support.manual import BLOCK, PAGES, ROOT, commands_in, run_examples

TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text("utf-8") for page in PAGES}
COMMAND_LINE_TUTORIAL = "docs/tutorial/command-line.md"


def blocks(page, language):
    return [block["text"] for block in BLOCK.finditer(TEXTS[page]) if block["language"] == language]


def pages_with(*languages):
    return [page for page in TEXTS if any(blocks(page, language) for language in languages)]


def words_and_numbers(text):
    """Split the output blocks of a page, without the padding and rules of their tables."""
    output = " ".join(block["text"] for block in BLOCK.finditer(text) if block["title"] == "Output")
    return re.findall(r"\d{4}-\d\d(?:-\d\d)?|-?\d[\d,]*(?:\.\d+)?|[^\W\d]+", output)


def with_tolerance(word):
    """Let a number differ by 1%, or by one in its last decimal, as it may on another processor."""
    if isinstance(value := as_number(word), str):
        return word
    decimals = len(word.partition(".")[2])
    return pytest.approx(value, rel=0.01, abs=1.1 * 10**-decimals if decimals else 0)


def as_number(word):
    try:
        return float(word.replace(",", ""))
    except ValueError:
        return word


def check_examples(page):
    printed = words_and_numbers(run_examples(ROOT / page))
    shown = words_and_numbers(TEXTS[page])
    assert list(map(as_number, printed)) == list(map(with_tolerance, shown)), (
        "If the new output is right, run `make docs-examples`, and read the text around it."
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in TEXTS if words_and_numbers(TEXTS[page]) and page != COMMAND_LINE_TUTORIAL],
)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_examples(page)


def test_every_page_with_python_shows_some_output():
    """Otherwise the test above would pass over it."""
    assert [page for page in pages_with("python") if not words_and_numbers(TEXTS[page])] == []


@pytest.mark.slow
@pytest.mark.dagster
def test_the_commands_of_the_tutorial_and_the_readme_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_examples(COMMAND_LINE_TUTORIAL)
    assert len(pl.read_excel("order.xlsx")) == 2
    assert {"report.html", "totals.xlsx"} <= {path.name for path in Path("mine/outputs").iterdir()}
    # These find the tutorial's files, and a workspace that is up to date.
    for arguments in commands_in("".join(blocks("README.md", "sh"))):
        dtrs(*arguments)


@pytest.mark.parametrize(
    "page", [page for page in TEXTS if commands_in("".join(blocks(page, "sh")))]
)
def test_every_command_is_one_that_dtrs_takes(page):
    for name, *arguments in commands_in("".join(blocks(page, "sh"))):
        assert get_command(app).commands[name].make_context(name, arguments).params


@pytest.mark.parametrize("page", pages_with("toml"))
def test_the_settings_examples_are_valid(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "s.toml").write_text(text)
        assert Settings.read(tmp_path / "s.toml") != Settings()


def test_links_lead_to_files_and_headings():
    """`make docs` checks the site. This checks the files as GitHub shows them."""
    for page in (*PAGES, ROOT / "CHANGELOG.md"):
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                anchors = {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
                assert anchor in anchors, (page, name, anchor)


def test_the_paths_that_the_manual_names_exist():
    paths = re.findall(r"`((?:dtrs_model|dtrs_pipeline|tests)/[\w/.]*)`", "".join(TEXTS.values()))
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("package", ["dtrs_model", "dtrs_pipeline"])
def test_the_layout_lists_every_folder(package):
    table = TEXTS["docs/reference/development.md"].split(f"| In `{package}/`")[1].split("\n\n")[0]
    folders = {path.parent.name for path in (ROOT / package).glob("*/__init__.py")}
    assert set(re.findall(r"^\| `(\w+)/`", table, re.MULTILINE)) == folders


def test_the_python_reference_has_every_export():
    documented = re.findall(r"::: dtrs_model\.(\w+)\n", TEXTS["docs/reference/python.md"])
    assert set(documented) == set(dtrs_model.__all__)


def test_the_map_of_equations_names_real_functions():
    places = re.findall(r"`([\w/]+)\.py`: ((?:`[\w.]+`(?:, )?)+)", TEXTS["docs/model/dtrs.md"])
    assert len(places) > 12
    for path, names in places:
        module = import_module(f"dtrs_model.{path.replace('/', '.')}")
        for name in re.findall(r"[\w.]+", names):
            assert callable(reduce(getattr, name.split("."), module))
