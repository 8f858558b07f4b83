import re
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from dtrs_pipeline.settings import Settings
from tests.support.sales import monthly_sales

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, past = monthly_sales(27), pl.col("date") < date(2022, 1, 1)
    names = {"sales": rows.filter(past), "plan": rows.filter(~past).drop("units")}
    exec("\n".join(blocks(page, "python")), names)
    result = names["forecasts" if page == "README.md" else "predicted"]
    assert result["upper_95"].is_finite().sum() == len(names["plan"])


@pytest.mark.parametrize("page", ["inputs", "files", "gates", "operations", "performance"])
def test_the_settings_examples_are_valid(page, tmp_path):
    examples = blocks(f"docs/{page}.md", "toml")
    assert examples
    for text in examples:
        (tmp_path / "s.toml").write_text(text)
        Settings.read(tmp_path / "s.toml")
