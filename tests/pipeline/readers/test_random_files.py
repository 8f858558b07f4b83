"""Random panels in random dialects read back equal, and random damage never goes unexplained."""

import csv
import re
import tempfile
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from typer.testing import CliRunner

from dtrs_model.panel.spelling import folded
from dtrs_pipeline.cli.main import app
from tests.support.command import panel_of
from tests.support.dialects import HEADER, ROWS, Dialect, excel_serial
from tests.support.iri import LINES, deliver

SOUND = {}
ids = st.text("07aNAé€ ,;|\"'/=.-", min_size=1, max_size=5).filter(
    lambda text: text == text.strip() and not text.startswith(("'", '="'))
)
figures = st.integers(-(10**9), 10**9).map(lambda cents: cents / 100)


@st.composite
def panels(draw):
    keys = draw(st.lists(st.tuples(ids, ids), min_size=1, max_size=3, unique=True))
    for names in map(pl.Series, zip(*keys, strict=True)):
        assume(folded(names).n_unique() == names.n_unique())
    first, months = draw(st.integers(2001 * 12, 2030 * 12)), draw(st.integers(3, 15))
    # Within one year, 1/1 to 1/5 may as well be five days.
    months = max(months, 13 - first % 12)
    days = [date(n // 12, n % 12 + 1, 1) for n in range(first, first + months)]
    rows = [(*key, day, draw(figures), "c") for key in keys for day in days]
    # One figure with decimals, as without any the marks can be truly ambiguous. And a month that
    # is not all returns.
    return [(*row[:3], 0.5 if row[2] == days[0] else row[3], "c") for row in rows]


dialects = st.builds(
    Dialect,
    suffix=st.sampled_from([".csv", ".csv", ".tsv", ".csv.gz", ".xlsx", ".xls", ".parquet"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    separator=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    header=st.sampled_from([HEADER, ("Shop", "Item No", "Period", "QTY", "Category")]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%b %Y", "%Y%m", excel_serial]),
    numbers=st.sampled_from(
        [{}, {"decimal": ","}, {"group": ",", "negative": "({})"}, {"group": ".", "decimal": ","}]
    ),
    above=st.sampled_from([(), (["Report"], [])]),
    below=st.sampled_from([(), (["Total", "", "", "5"],)]),
    between=st.sampled_from([None, []]),
    padding=st.sampled_from(["{}", " {} "]),
    wide=st.booleans(),
    typed=st.booleans(),
)


@pytest.mark.slow
@given(panels(), dialects)
def test_a_random_panel_in_a_random_dialect_reads_back_equal(rows, dialect):
    with tempfile.TemporaryDirectory() as folder:
        read = panel_of(dialect.write(Path(folder) / "s", rows)).cast({"units": float})
    read = read.with_columns(pl.col("store", "product").str.strip_prefix("'"))
    assert sorted(read.rows()) == sorted((s, p, str(day), u, c) for s, p, day, u, c in rows)


def damaged(content, kind, place, junk):
    at = int(place * len(content))
    return {
        "cut": content[:at],
        "insert": content[:at] + junk + content[at:],
        "overwrite": content[:at] + junk + content[at + len(junk) :],
        "drop": content[:at] + content[at + len(junk) :],
    }[kind]


damages = st.tuples(
    st.sampled_from(["cut", "insert", "overwrite", "drop"]),
    st.integers(0, 999).map(lambda n: n / 1000),
    st.binary(min_size=1, max_size=4) | st.sampled_from([b'"', b",", b"\n", b"\r", b"\0\0", b" "]),
)


def outcome(path):
    """Return the rows, or the error. Any other exception fails the test."""
    result = CliRunner().invoke(app, ["inspect", str(path), "--rows"], catch_exceptions=False)
    assert result.exit_code in (0, 2)
    if result.exit_code:
        return " ".join(result.stderr.split())
    return set(pl.read_csv(result.stdout.encode(), infer_schema=False).rows())


def undamaged(path, kind):
    """Read each `kind` of sound file once."""
    if kind not in SOUND:
        SOUND[kind] = outcome(path)
    return SOUND[kind]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv.gz", ".xlsx"])
@given(damage=damages)
def test_damage_to_a_file_with_a_checksum_never_changes_a_row(suffix, damage):
    with tempfile.TemporaryDirectory() as folder:
        path = Dialect(suffix).write(Path(folder) / "s")
        sound = undamaged(path, suffix)
        path.write_bytes(damaged(path.read_bytes(), *damage))
        found = outcome(path)
    assert found == sound or path.name in found


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".xls", ".parquet"])
@given(damage=damages)
def test_damage_to_other_binary_files_gives_rows_or_an_error(suffix, damage):
    with tempfile.TemporaryDirectory() as folder:
        path = Dialect(suffix).write(Path(folder) / "s")
        path.write_bytes(damaged(path.read_bytes(), *damage))
        found = outcome(path)
    assert len(found) > 0 if isinstance(found, set) else "Error: " in found


@pytest.mark.slow
@given(damages, st.sampled_from(["utf-8", "utf-16"]))
def test_damage_to_text_is_placed_or_stays_within_its_own_lines(damage, encoding):
    """A changed digit makes another valid file, so the line that was hit may read otherwise."""
    with tempfile.TemporaryDirectory() as folder:
        path = Dialect(encoding=encoding).write(
            Path(folder) / "s", [row for row in ROWS if row[1].isalnum()]
        )
        sound, content = undamaged(path, encoding), path.read_bytes()
        path.write_bytes(damaged(content, *damage))
        found = outcome(path)
    in_header = damage[1] * len(content) < 80
    if isinstance(found, str):
        placed = (
            r"s\.csv.*line[ =]\d+|Error: The (last month|sales)|break the rule.* (store|product)="
        )
        assert in_header or re.search(placed, found)
    elif not in_header:
        assert len(found - sound) <= 2
        assert damage[0] == "cut" or len(sound - found) <= 2


@pytest.mark.slow
@given(damages, st.booleans())
def test_damage_to_iri_files_is_placed_or_stays_within_its_own_lines(damage, of_stores):
    with tempfile.TemporaryDirectory() as folder:
        deliver(Path(folder), lines=LINES)
        path = Path(folder) / ("Delivery_Stores" if of_stores else "soup_drug_1114_1165")
        sound, content = undamaged(folder, "iri"), path.read_bytes()
        path.write_bytes(damaged(content, *damage))
        found = outcome(folder)
    if isinstance(found, str):
        assert re.search(rf"{path.name}.*(line[ =]\d+|no rows|empty)|No complete month", found)
    else:
        assert len({row[:5] for row in found} - {row[:5] for row in sound}) <= 2
