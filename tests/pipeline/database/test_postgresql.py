"""Sales from a real server, and outputs to it."""

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import InputError
from dtrs_pipeline import build_definitions
from dtrs_pipeline.database import postgresql
from dtrs_pipeline.database.fetching import fetch
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import QUICK, dtrs, panel_of
from tests.support.pipeline import assert_whole, configure, run_stages
from tests.support.postgresql import PASSWORD, needs_postgresql, running
from tests.support.sales import month_of_sales

pytestmark = needs_postgresql
SCHEMA, IN_SQL = 'Plan "A"; --', '"Plan ""A""; --"'


@pytest.fixture(scope="module")
def _server():
    with running() as server:
        yield server


@pytest.fixture
def server(_server, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    return _server


def killing(server, monkeypatch, method, wanted):
    """Kill the server once `method` has done a part of the work that `wanted` picks."""
    original = getattr(postgresql.PostgreSql, method)

    def batches(self, sql):
        for batch in original(self, sql):
            if wanted(sql) and server.process.poll() is None:
                server.kill()
            yield batch

    def append(self, schema, table, rows):
        original(self, schema, table, rows)
        if wanted(table):
            server.kill()

    monkeypatch.setattr(
        postgresql.PostgreSql, method, {"batches": batches, "append": append}[method]
    )


@pytest.mark.dagster
def test_sales_come_from_a_server_and_outputs_go_back_whole(server, tmp_path, monkeypatch):
    table, work = 'Till "Sales"', tmp_path / "work"
    server.load(table, pl.concat(map(month_of_sales, range(15))))
    (tmp_path / "c.toml").write_text(f"{QUICK}[outputs]\ndatabase_schema = '{SCHEMA}'")
    with_password = server.url.replace("@", f":{PASSWORD}@")
    monkeypatch.delenv("PGPASSWORD")
    options = ("--table", table, "--config", tmp_path / "c.toml")
    printed = dtrs("run", with_password, "--workspace", work, *options).output

    def in_the_database():
        names = server.read(f"SELECT name FROM {IN_SQL}.published_set ORDER BY 1")["name"]
        return {name: server.read(f"SELECT * FROM {IN_SQL}.{name}") for name in names}

    def assert_set(number, origin):
        assert assert_whole(work / "outputs")["origin"] == origin
        listed = server.read(f"SELECT DISTINCT number, origin::text FROM {IN_SQL}.published_set")
        assert listed.rows() == [(number, origin)]
        tables = in_the_database()
        assert {"forecasts", "intervals", "demand"} < set(tables)
        for name, rows in tables.items():
            file = pl.read_parquet(work / f"outputs/{name}.parquet")
            assert_frame_equal(rows, file, check_dtypes=False, check_row_order=False)

    assert_set(1, "2021-03-01")
    server.execute(f"CREATE VIEW report AS SELECT max(date)::text FROM {IN_SQL}.forecasts")
    server.load(table, month_of_sales(15))

    with monkeypatch.context() as patch:
        # Enough rows that the server is still sending when it dies.
        server.load(table, month_of_sales(16).sample(400_000, with_replacement=True, seed=0))
        patch.setattr(postgresql, "BATCH_BYTES", 1000)
        killing(server, patch, "batches", lambda sql: '"date" IN' in sql)
        assert "was lost" in dtrs("run", server.url, "--workspace", work, status=2).output
    assert "Cannot connect" in dtrs("run", server.url, "--workspace", work, status=2).output
    server.start()
    server.execute('DELETE FROM "Till ""Sales""" WHERE date > \'2021-04-30\'')
    assert_set(1, "2021-03-01")

    with monkeypatch.context() as patch:
        killing(server, patch, "append", lambda name: name == "totals")
        failed = dtrs("run", server.url, "--workspace", work, status=2).output
    assert f"Fetched {len(month_of_sales(15))} row(s), of 2021-04." in failed
    assert "was lost" in failed
    server.start()
    assert_set(1, "2021-03-01")

    with server.connection(autocommit=False) as reader:
        reader.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        reader.execute("SELECT 1")
        reader.fetchall()
        printed += dtrs("run", server.url, "--workspace", work).output
        reader.execute("SELECT * FROM report")
        assert reader.fetchall() == [("2021-06-01",)], "a reader keeps the set that it began with"
    assert "No row is new or changed" in printed
    assert server.read("SELECT * FROM report").item() == "2021-07-01"
    assert_set(2, "2021-04-01")

    server.execute(f"DROP TABLE {IN_SQL}.demand")
    run_stages(work)
    assert_set(2, "2021-04-01")
    written = b"".join(path.read_bytes() for path in work.rglob("*") if path.is_file())
    assert b"tr0ub4dor" not in written + (printed + failed).encode()

    # In a host, the sensor follows the asset that loads the table.
    configure(work, automation={"quiet_seconds": 0})
    ours, instance = build_definitions(work, upstream=["tills"]), dg.DagsterInstance.ephemeral()
    sensor = ours.resolve_sensor_def("new_extracts")
    assert isinstance(sensor(dg.build_sensor_context(instance)), dg.SkipReason)
    instance.report_runless_asset_event(dg.AssetMaterialization("tills"))
    assert "tills has been" in sensor(dg.build_sensor_context(instance)).tags["dtrs/reason"]


def test_a_servers_types_are_read_as_they_mean(server, monkeypatch):
    monkeypatch.setenv("PGTZ", "America/Chicago")
    server.execute("""
        CREATE SCHEMA shop; CREATE TYPE deal AS ENUM ('none', 'flyer');
        CREATE TABLE shop.typed AS SELECT
          's1'::char(6) AS store, 12345678901234567890::numeric AS product,
          ('2023-01-01 03:00+00'::timestamptz + n * interval '1 day') AS date,
          1.500::numeric(8, 3) AS units, 'none'::deal AS promotion,
          '{}'::json AS remark, ARRAY[1] AS tags, gen_random_uuid() AS trace
        FROM generate_series(1, 120) n
    """)
    rows = panel_of(server.url, "--table", "shop.typed")
    assert rows["store", "product"].unique().rows() == [("s1", "12345678901234567890")]
    assert rows["units"].cast(float).to_list() == [46.5, 42, 46.5, 45]


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE edited SET units = -units WHERE product = 'a'",
        "UPDATE edited SET units = 7 - units WHERE true",
        "UPDATE edited SET store = NULL WHERE product = 'a'",
        "UPDATE edited SET date = date + 1 WHERE product = 'a'",
        "DELETE FROM edited WHERE product = 'a'",
    ],
)
def test_any_change_of_a_month_is_fetched_and_no_other(server, tmp_path, change):
    server.execute("""
        DROP TABLE IF EXISTS edited;
        CREATE TABLE edited AS
        SELECT 's' AS store, product, units::numeric, make_date(2023, m, 1) date
        FROM (VALUES ('a', 3), ('b', 4)) v(product, units), generate_series(1, 6) m
    """)
    workspace = Workspace.create(tmp_path)
    workspace.save_settings(Settings().updated(input={"data": server.url, "table": "edited"}))
    assert fetch(workspace.settings()) == "Fetched 12 row(s), of 2023-01 to 2023-06."
    server.execute(f"{change} AND date = '2023-02-01'")
    assert fetch(workspace.settings()).endswith("of 2023-02.")
    now = server.read("SELECT store, product, units::text, date FROM edited")
    copy = pl.read_parquet(workspace.settings().input.data)
    assert_frame_equal(copy, now, check_row_order=False)


def test_mistakes_are_named_and_change_nothing(server, monkeypatch, work):
    server.load("sales", month_of_sales(0))
    server.execute("CREATE SCHEMA theirs; CREATE TABLE theirs.totals AS SELECT 1 AS theirs")

    def error(*selection):
        return dtrs("inspect", server.url, *selection, status=2).output

    assert "The nearest are sales" in error("--table", "sale")
    assert "no table" in error("--table", "sales; DROP TABLE sales")
    assert 'column "unit" does not exist' in error("--query", "SELECT unit FROM sales")
    assert "Nothing was changed" in error("--query", "DELETE FROM sales RETURNING *")
    assert "has no rows" in error("--query", "SELECT * FROM sales WHERE false;")
    assert "The query in" in error("--query", "SELECT store, units FROM sales -- no more")
    assert server.read("SELECT count(*) FROM sales").item() == len(month_of_sales(0))

    configure(work, outputs={"database": server.url, "database_schema": "theirs"})
    with pytest.raises(InputError, match="stand where dtrs writes its own: totals"):
        run_stages(work)
    assert server.read("SELECT * FROM theirs.totals").rows() == [(1,)]

    monkeypatch.setenv("PGPASSWORD", "not-this-one")
    assert "authentication failed" in (message := error("--table", "sales"))
    assert "not-this-one" not in message
