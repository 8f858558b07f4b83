"""The manual's commands and examples run, and its links lead somewhere."""

import re
import shlex
from datetime import date
from functools import reduce
from importlib import import_module
from pathlib import Path

import polars as pl
import pytest
from typer.main import get_command

from dtrs_pipeline.cli.main import app
from dtrs_pipeline.settings import Settings
from tests.support.command import dtrs
from tests.support.sales import monthly_sales

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def commands(page):
    lines = (shlex.split(line, comments=True) for line in "".join(blocks(page, "sh")).splitlines())
    return [words[1:] for words in lines if words[0] == "dtrs"]


def pages_with(language):
    return sorted(page.relative_to(ROOT).as_posix() for page in PAGES if blocks(page, language))


@pytest.mark.parametrize("page", pages_with("python"))
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, past = monthly_sales(27), pl.col("date") < date(2022, 1, 1)
    names = {"sales": rows.filter(past), "plan": rows.filter(~past).drop("units")}
    exec("\n".join(blocks(page, "python")), names)
    result = next(names[name] for name in ("forecasts", "predicted", "rows") if name in names)
    assert result["upper_95"].is_finite().sum() == len(result) > 0


@pytest.mark.dagster
def test_the_commands_for_own_data_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(
        r"```csv (\S+)\n(.*?)```", PAGES[ROOT / "docs/quickstart.md"], re.DOTALL
    ):
        Path(name).write_text(text)
    sales = (
        monthly_sales(24, stores=2, products=3)
        .remove(store="s0", product="002")
        .select(
            pl.col("store").replace(["s0", "s1"], ["north", "south"]),
            pl.col("product").replace(["000", "001", "002"], ["soup", "beans", "rice"]),
            pl.col("date").dt.offset_by("3y"),
            *("promotion", "units", "category"),
            revenue=2 * pl.col("units"),
        )
    )
    sales.columns = pl.read_csv("sales.csv").columns
    sales.write_csv("sales.csv")
    # The UI has a test of its own.
    lines = [words for page in ("docs/quickstart.md", "README.md") for words in commands(page)]
    printed = {" ".join(words): dtrs(*words).stdout for words in lines if words[0] != "ui"}
    assert "other_forecast" in printed["predict plan.csv deal.csv --workspace mine"]
    assert "1,north,rice" in printed["recommend --store north --workspace mine"]
    assert len(pl.read_excel("answer.xlsx")) == 2
    assert {"report.html", "totals.xlsx"} <= {path.name for path in Path("mine/outputs").iterdir()}


@pytest.mark.parametrize("page", pages_with("sh"))
def test_every_command_is_one_that_dtrs_takes(page):
    assert commands(page)
    for name, *arguments in commands(page):
        get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_the_settings_examples_are_valid(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "s.toml").write_text(text)
        Settings.read(tmp_path / "s.toml")


def test_links_lead_to_files_and_headings():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}
            assert not anchor or anchor in anchors, (page, name, anchor)


def test_the_map_of_equations_names_real_functions():
    places = re.findall(r"`([\w/]+)\.py`: ((?:`[\w.]+`(?:, )?)+)", PAGES[ROOT / "docs/paper.md"])
    assert len(places) > 12
    for path, names in places:
        module = import_module(f"dtrs_model.{path.replace('/', '.')}")
        for name in re.findall(r"[\w.]+", names):
            assert callable(reduce(getattr, name.split("."), module))
