"""Hold-out cases on a folder of monthly panels, each a Parquet file in the standard columns."""

import csv
import hashlib
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import Layout

CACHE = Path(".benchmark_cache")


@dataclass(frozen=True)
class Case:
    path: Path
    first_month: date
    horizon: int

    @property
    def name(self) -> str:
        return f"{self.path.stem} {self.first_month:%Y-%m}"

    @property
    def fingerprint(self) -> str:
        content = hashlib.sha256(self.path.read_bytes()).hexdigest()[:12]
        return f"{self.path.stem}-{content}-{self.first_month:%Y-%m}-{self.horizon}"

    def load(self) -> tuple[pl.DataFrame, pl.DataFrame, Layout]:
        """Return the history, the hidden months after it, and their layout."""
        sales = pl.read_parquet(self.path)
        end = MONTHS.date_of(self.first_month, self.horizon)
        earlier = pl.col("date") < self.first_month
        hidden = sales.filter(~earlier, pl.col("date") < end)
        return sales.filter(earlier), hidden, Layout.of(sales.columns, {})


def find_cases(folder: Path, names: list[str]) -> list[Case]:
    """Read the folder's cases.csv (panel, first_month, horizon), or hide each panel's last part."""
    cases = []
    if (folder / "cases.csv").exists():
        for row in csv.DictReader((folder / "cases.csv").read_text().splitlines()):
            first = date.fromisoformat(f"{row['first_month']}-01")
            cases.append(Case(folder / f"{row['panel']}.parquet", first, int(row["horizon"])))
    else:
        for path in sorted(folder.glob("*.parquet")):
            months = pl.read_parquet(path, columns=["date"])["date"].unique().sort()
            horizon = min(12, len(months) // 4)
            cases.append(Case(path, months[-horizon], horizon))
    if not (cases := [case for case in cases if not names or case.path.stem in names]):
        raise SystemExit(f"No panels found in {folder}.")
    return cases


def show(title: str, table: pl.DataFrame) -> None:
    style = {"tbl_formatting": "MARKDOWN", "tbl_hide_column_data_types": True}
    sizes = {"tbl_rows": -1, "tbl_cols": -1, "tbl_width_chars": 200, "fmt_str_lengths": 60}
    with pl.Config(**style, **sizes, tbl_hide_dataframe_shape=True, float_precision=3):
        print(f"\n{title}\n\n{table}", flush=True)
