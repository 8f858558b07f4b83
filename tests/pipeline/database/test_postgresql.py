"""Sales from a real server, and outputs to it."""

from datetime import date

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import InputError
from dtrs_pipeline import build_definitions
from dtrs_pipeline.cli.options import sales_in
from dtrs_pipeline.database import postgresql
from dtrs_pipeline.database.fetching import fetch
from dtrs_pipeline.database.publishing import published_tables
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import QUICK, dtrs, panel_of
from tests.support.databases import publish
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
    assert server.read(f"SELECT * FROM {IN_SQL}.planned_rows").schema["date"] == pl.Date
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


def settings_on(server, folder, columns="", store="'north'", units="5", **sections):
    """Make a table of three months' sales, with further `columns`, and settings that read it."""
    server.execute(f"""
        DROP TABLE IF EXISTS till;
        CREATE TABLE till AS SELECT
          {store}::text AS store, 'tea' AS product, make_date(2023, m, 1) AS date, {units} AS units
          {"," * bool(columns)} {columns}
        FROM generate_series(1, 3) m
    """)
    workspace = Workspace.create(folder)
    chosen = {"data": server.url, "table": "till"}
    workspace.save_settings(Settings().updated(input=chosen, **sections))
    return workspace.settings()


def fetched(settings):
    fetch(settings)
    return pl.read_parquet(settings.input.data)


def test_an_empty_float_that_becomes_zero_is_a_change(server, tmp_path):
    settings = settings_on(server, tmp_path, "NULL::real a, NULL::real b, 0::real c")
    fetch(settings)
    for change in ("a = 0", "a = NULL, b = 0, c = NULL", "a = 0, b = 0, c = 0"):
        server.execute(f"UPDATE till SET {change} WHERE date = '2023-02-01'")
        assert fetch(settings).endswith("of 2023-02.")


def test_money_is_read_at_its_face_value(server, tmp_path):
    server.execute("CREATE DOMAIN cash AS money; CREATE DOMAIN takings AS cash")
    settings = settings_on(server, tmp_path, "(-1234.5)::takings revenue", units="7::money")
    assert fetched(settings)["units", "revenue"].cast(float).row(0) == (7, -1234.5)


def test_no_type_or_value_in_an_unused_column_keeps_the_sales_from_being_read(server, tmp_path):
    far = [
        f"'{value}'::{kind}"
        for value in ("infinity", "-infinity", "0044-03-15 BC", "294276-06-01")
        for kind in ("date", "timestamp", "timestamptz")
    ]
    odd = ["'NaN'::numeric", "'1 mon'::interval", "4000000000::oid", "'=r/planner'::aclitem"]
    odd += ["int4range(1, 2)", "ARRAY[[1], [2]]", "'24:00'::time", "'5874897-01-01'::date"]
    columns = ", ".join(f"{value} AS extra_{n}" for n, value in enumerate(far + odd))
    rows = fetched(settings_on(server, tmp_path, columns))
    assert rows["units"].sum() == 15
    assert rows.row(0)[4:19] == (*[None] * len(far), "NaN", "1 mon", "4000000000")


@pytest.mark.parametrize("kind", ["date", "timestamptz"])
def test_a_sale_at_infinity_is_named(server, tmp_path, kind):
    settings = settings_on(server, tmp_path)
    server.execute(f"""
        ALTER TABLE till ALTER date TYPE {kind};
        INSERT INTO till VALUES ('north', 'tea', 'infinity', 1), ('north', 'tea', '-infinity', 1)
    """)
    with pytest.raises(InputError, match=r"2 row\(s\) whose 'date' .*: -infinity, infinity"):
        fetch(settings)


def test_a_fault_that_quotes_a_user_is_no_lost_connection(server, tmp_path):
    settings = settings_on(server, tmp_path)
    for query in ("SELECT closed FROM till", "SELECT *, (store || ' closed')::int n FROM till"):
        with pytest.raises(InputError, match=r"answers: .*closed"):
            fetch(settings.updated(input={"table": None, "query": query}))


def test_marks_in_a_user_and_password_reach_the_server(server, tmp_path):
    settings = settings_on(server, tmp_path)
    user, password = "ann@shop.example?#", "a@b:c/d?#%"
    server.execute(f"CREATE ROLE \"{user}\" LOGIN PASSWORD '{password}' IN ROLE planner")
    url = server.url.replace("planner@", f"{user}:{password}@") + "?application_name=ann@desk"
    query = "SELECT *, current_user AS who, current_setting('application_name') AS app FROM till"
    chosen = sales_in(url, None, query) | {"data": settings.input.data}
    assert fetched(settings.updated(input=chosen))["who", "app"].row(0) == (user, "ann@desk")


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("LATIN1", "Málaga"), ("WIN1251", "Тверь"), ("EUC_JP", "札幌"), ("SQL_ASCII", "Łódź")],
)
def test_text_is_the_same_in_any_encoding(server, tmp_path, monkeypatch, encoding, name):
    monkeypatch.setenv("PGCLIENTENCODING", "LATIN2")
    database = server.new_database(encoding)
    rows = fetched(settings_on(database, tmp_path, f'1 AS "{name}"', store=f"'{name}'"))
    assert rows["store", name].row(0) == (name, 1)
    # Both names are too long, and the workspace's is one that few encodings can hold.
    long = name * 14
    for number in (1, 2):
        rows = pl.DataFrame({"store": name, f"x{long}": number})
        settings, _ = publish(database.url, rows, tmp_path / "ร้าน", long[:63])
    ((schema, column),) = database.read("""
        SELECT table_schema::text, column_name::text FROM information_schema.columns
        WHERE table_name = 'plans' AND ordinal_position = 2
    """).rows()
    assert long.startswith(schema)
    assert database.read(f'SELECT store, "{column}" FROM "{schema}".plans').rows() == [(name, 2)]
    assert [row[0] for row in published_tables(settings)] == ["plans"]


def test_bytes_of_no_known_encoding_are_read_once_it_is_named(server, tmp_path):
    stores = r"(ARRAY[E'M\xe1laga', 'Málaga', NULL])[m]"
    settings = settings_on(server.new_database("SQL_ASCII"), tmp_path, store=stores)
    with pytest.raises(InputError, match=r"1 value\(s\) of 'store' .* reading\.encoding"):
        fetch(settings)
    for encoding, first in (("cp1251", "M\u0431laga"), ("cp1252", "Málaga")):
        rows = fetched(settings.updated(reading={"encoding": encoding}))
        assert rows["store"].to_list() == [first, "Málaga", None]


def test_names_that_an_encoding_cannot_hold_are_refused(server, tmp_path):
    database = server.new_database("LATIN1")
    publish(database.url, pl.DataFrame({"store": ["Málaga"]}), tmp_path)
    with pytest.raises(InputError, match=r"2 name\(s\) in out\.plans, such as 'Łódź', 'акция'"):
        publish(database.url, pl.DataFrame({"store": ["Łódź", "León"], "акция": 1}), tmp_path)
    assert database.read("SELECT * FROM out.plans").rows() == [("Málaga",)]


def test_tables_of_an_earlier_release_are_written_again(server, tmp_path):
    rows = pl.DataFrame({"store": ["León"]})
    publish(server.url, rows, tmp_path, "garbled")
    server.execute("""
        UPDATE garbled.plans SET store = 'LeÃ³n'; ALTER TABLE garbled.published_set DROP format
    """)
    publish(server.url, rows, tmp_path, "garbled")
    assert server.read("SELECT * FROM garbled.plans").item() == "León"


def test_tables_that_come_to_be_replicated_are_still_replaced(server, tmp_path):
    database = server.new_database()
    publish(database.url, pl.DataFrame({"units": [1]}), tmp_path)
    database.execute("""
        CREATE PUBLICATION mirror FOR ALL TABLES;
        ALTER TABLE out.published_set ADD PRIMARY KEY (name)
    """)
    publish(database.url, pl.DataFrame({"units": [2]}), tmp_path)
    assert database.read("SELECT * FROM out.plans").item() == 2
    full = database.read("SELECT relname::text FROM pg_class WHERE relreplident = 'f'")
    assert full.item() == "plans", "a key of the user's is left as the identity"


def test_views_and_grants_outlast_changes_of_columns(server, tmp_path):
    def change(**columns):
        publish(server.url, pl.DataFrame(columns), tmp_path, "viewed")

    change(day=["soon"], cut=[0.5], size=[1], free=["a"], gone=[1])
    server.execute("""
        CREATE VIEW viewed.theirs AS SELECT day, cut, size, gone FROM viewed.plans;
        CREATE ROLE analyst; GRANT SELECT (free) ON viewed.plans TO analyst
    """)
    change(day=[date(2024, 5, 1)], cut=[1], size=[None], free=[2.5], new=[True])
    now = [("2024-05-01", 1.0, None, None)]
    assert server.read("SELECT * FROM viewed.theirs").rows() == now
    granted = "has_column_privilege('analyst', 'viewed.plans', 'free', 'SELECT')"
    assert server.read(f"SELECT free, new, {granted} FROM viewed.plans").row(0) == (2.5, True, True)
    with pytest.raises(InputError, match=r"'size' .* from bigint to text, .* view viewed\.theirs"):
        change(size=["large"])
    assert server.read("SELECT * FROM viewed.theirs").rows() == now


def test_long_names_that_begin_alike_get_columns_of_their_own(server, tmp_path):
    names = ["n" * 63, "n" * 63 + "_in_store", "n" * 63 + "_online"]
    for first in (1, 4):
        rows = pl.DataFrame({name: [first + place] for place, name in enumerate(names)})
        _, notices = publish(server.url, rows, tmp_path, "long")
    table = server.read("SELECT * FROM long.plans")
    assert table.rows() == [(4, 5, 6)]
    assert table.columns[0] == names[0]
    for notice, whole, short in zip(notices, names[1:], table.columns[1:], strict=True):
        assert whole in notice
        assert short in notice
