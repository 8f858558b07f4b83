"""Sales from an SQLite file, and outputs to one."""

import sqlite3
from contextlib import closing
from datetime import date, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import InputError
from dtrs_pipeline.database import sqlite
from dtrs_pipeline.database.fetching import fetch
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import dtrs, panel_of
from tests.support.databases import publish
from tests.support.pipeline import configure, run_stages
from tests.support.sales import monthly_sales

SALES = monthly_sales(15)


def execute(path, sql, rows=None):
    with closing(sqlite3.connect(path)) as database, database:
        return (database.executemany(sql, rows) if rows else database.execute(sql)).fetchall()


def load(path, sales, table="sales"):
    execute(path, f"CREATE TABLE {table} ({', '.join(f'[{name}]' for name in sales.columns)})")
    marks = ", ".join("?" * sales.width)
    execute(path, f"INSERT INTO {table} VALUES ({marks})", sales.cast({pl.Date: pl.String}).rows())
    return path


def workspace_on(path, **selection):
    workspace = Workspace.create(path.parent / "work")
    workspace.save_settings(Settings().updated(input={"data": path, **selection}))
    return workspace


day = pl.col("date")
DATINGS = {
    "2020-03": {"date": day},
    "2020-03 ": {"date": day.dt.to_string("%Y-%m-%d 10:11:12")},
    "2020-03  ": {"date": day.dt.to_string("%Y%m%d").cast(int)},
    "2020-03   ": {"year": day.dt.year(), "month": day.dt.month()},
    "2020": {"date": day.dt.month_end().dt.to_string("%d/%m/%Y")},
}


@pytest.mark.parametrize("part", DATINGS)
def test_a_table_reads_as_its_csv_and_only_a_changed_part_is_fetched(tmp_path, part):
    sales = SALES.select(pl.exclude("date"), **DATINGS[part]).rename({"units": "Qty Sold"})
    sales.write_csv(tmp_path / "sales.csv")
    path = load(tmp_path / "shop #1.db", sales.sample(fraction=1, shuffle=True, seed=0))
    assert_frame_equal(panel_of(path, "--table", "SALES"), panel_of(tmp_path / "sales.csv"))

    settings = workspace_on(path, table="sales").settings()
    fetch(settings)
    assert fetch(settings) == "No row is new or changed."
    march = sales.filter(SALES["date"].dt.to_string("%Y-%m") == "2020-03").head(1)
    marks = ", ".join("?" * sales.width)
    execute(path, f"INSERT INTO sales VALUES ({marks})", march.cast({pl.Date: pl.String}).rows())
    assert fetch(settings).endswith(f"of {part.strip()}.")
    assert len(pl.read_parquet(settings.input.data)) == len(sales) + 1


def test_cells_of_mixed_types_lose_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "FETCH_CELLS", 10)
    path = load(tmp_path / "s.db", SALES.select("store", "product", "date", units=1).unique())
    last = "WHERE rowid = (SELECT max(rowid) FROM sales)"
    ((count,),) = execute(path, "SELECT count(*) FROM sales")
    execute(path, f"UPDATE sales SET units = 2.5, product = 7 {last}")
    rows = panel_of(path, "--query", "SELECT * FROM sales;")
    assert rows["units"].cast(float).sum() == count + 1.5
    assert "7" in rows["product"]
    for cell, fault in (
        ("units = 'many'", "units=many"),
        ("units = 1, date = NULL", "no readable"),
    ):
        execute(path, f"UPDATE sales SET {cell} {last}")
        assert fault in dtrs("inspect", path, "--table", "sales", status=2).output


def test_a_table_with_as_many_days_as_it_can_have_columns_is_read(tmp_path):
    days = {str(date(2019, 1, 1) + timedelta(n)): n % 9 for n in range(1998)}
    wide = pl.DataFrame({"store": "north", "product": ["tea", "jam"], **days})
    settings = workspace_on(load(path := tmp_path / "s.db", wide), table="sales").settings()
    fetch(settings)
    assert_frame_equal(pl.read_parquet(settings.input.data), wide, check_dtypes=False)
    execute(path, "UPDATE sales SET [2021-12-01] = 40")
    assert fetch(settings).startswith("Fetched 2 row(s)")


def test_a_view_holds_a_column_to_its_type_unless_that_would_lose_something(tmp_path):
    path = tmp_path / "out.db"
    publish(path, pl.DataFrame({"cut": [0.5], "free": ["a"]}), tmp_path, None)
    execute(path, "CREATE VIEW theirs AS SELECT cut FROM plans")
    publish(path, pl.DataFrame({"cut": [1], "free": [2]}), tmp_path, None)
    with pytest.raises(InputError, match=r"'cut' .* from REAL to TEXT, .* view theirs"):
        publish(path, pl.DataFrame({"cut": ["deep"]}), tmp_path, None)
    assert execute(path, "SELECT theirs.cut, free FROM theirs, plans") == [(1.0, 2)]


def test_the_gates_apply_and_a_damaged_copy_is_fetched_again(tmp_path):
    workspace = workspace_on(load(path := tmp_path / "s.db", SALES), table="sales")
    run_stages(workspace.root, "monthly_panel")
    (workspace.settings().input.data / "2020-05.parquet").write_text("damaged")
    assert fetch(workspace.settings()).endswith("of 2020-05.")
    execute(path, "DELETE FROM sales WHERE date = '2020-06-01' AND store > 's0'")
    with pytest.raises(GateError, match=r"2020-06\.parquet"):
        run_stages(workspace.root, "monthly_panel")


def test_outputs_follow_a_change_of_columns_and_keep_off_anothers_tables(work):
    configure(work, outputs={"database": (path := work.parent / "out.db")})
    run_stages(work)
    file = pl.read_parquet(work / "outputs/demand.parquet")
    sums = execute(path, "SELECT count(*), sum(upper_95), min(date) FROM demand")
    assert sums == [(len(file), pytest.approx(file["upper_95"].sum()), "2021-04-01")]
    run_stages(work, forecast={"levels": [97.5]})
    counts = execute(path, "SELECT count([upper_97.5]), count(upper_80) FROM demand")
    assert counts == [(len(file), 0)]
    execute(path, "UPDATE published_set SET workspace = 'south', digest = 'other'")
    with pytest.raises(InputError, match="outputs of the workspace south"):
        run_stages(work, forecast={"levels": [97.5]})


def test_a_write_that_was_cut_off_is_rolled_back(work):
    configure(work, outputs={"database": (path := work.parent / "out.db")})
    run_stages(work)
    before, journal = execute(path, "SELECT * FROM demand"), path.with_name("out.db-journal")
    with closing(sqlite3.connect(path)) as writer:
        # With so small a cache, the change reaches the file before it is committed.
        writer.execute("PRAGMA cache_size = 1")
        writer.execute("UPDATE demand SET store = zeroblob(9000)")
        left_by_a_kill = {file: file.read_bytes() for file in (path, journal)}
    for file, content in left_by_a_kill.items():
        file.write_bytes(content)
    run_stages(work)
    assert not journal.exists()
    assert execute(path, "SELECT * FROM demand") == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["s.db"], "--table NAME or --query SQL"),
        (["s.db", "--table", "a", "--query", "b"], "not both"),
        (["s.csv", "--table", "sales"], "no SQLite database"),
        (["gone.db", "--table", "sales"], "There is no file"),
        (["mysql://me:secret@127.0.0.1/shop", "--table", "sales"], "not mysql"),
        (["host=127.0.0.1 password=secret", "--table", "sales"], "as a URL"),
    ],
)
def test_bad_usage_is_named_and_leaves_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    load(tmp_path / "s.db", SALES)
    SALES.write_csv("s.csv")
    assert message in (printed := dtrs("run", *arguments, status=2).output)
    assert "secret" not in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.csv", "s.db"]
