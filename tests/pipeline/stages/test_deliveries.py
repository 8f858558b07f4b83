"""The gates for what goes wrong in production, each under both of its actions."""

from dataclasses import replace
from datetime import date

import polars as pl
import pytest

from dtrs_model import InputError
from dtrs_pipeline.cli.inspect import LENIENT_GATES
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import dtrs
from tests.support.job import checks_of, materialize
from tests.support.pipeline import configure, deliver, manifest_of, run_stages
from tests.support.sales import dated_sales, month_of_sales

APRIL = month_of_sales(15)


def april(rows):
    return lambda data: deliver(data, rows)


def times(factor):
    return april(APRIL.with_columns(pl.col("units") * factor))


def cut_within_a_line(data):
    (data / "2021-04.csv").write_text(APRIL.write_csv()[:-12])


def cut_at_a_line_end(data):
    deliver(data, month_of_sales(14).head(18))


def deliver_twice(data):
    (data / "again.csv").write_bytes((data / "2021-03.csv").read_bytes())


def lose_a_file(data):
    (data / "2020-01.csv").unlink()


def with_store(store, market):
    first = pl.col("store") == "s0"
    return APRIL.with_columns(
        store=pl.when(first).then(pl.lit(store)).otherwise("store"),
        market=pl.when(first).then(pl.lit(market)).otherwise("market"),
    )


def first_price(price):
    return april(APRIL.with_columns(price=pl.Series([price] + [2.0] * (len(APRIL) - 1))))


def shuffled_test_months(data):
    for number in (12, 13, 14):
        deliver(data, month_of_sales(number).with_columns(pl.col("units").reverse()))


# The gate, its stage, the fault, a threshold that lets it pass, and a cell of the offending row.
CASES = [
    ("truncated_file", "raw_extracts", cut_within_a_line, None, "2021-04.csv"),
    ("truncated_file", "raw_extracts", cut_at_a_line_end, 0.3, "2021-03.csv"),
    ("delivered_twice", "raw_extracts", deliver_twice, None, "again.csv"),
    ("vanished_file", "raw_extracts", lose_a_file, None, "2020-01.csv"),
    ("partial_delivery", "raw_extracts", april(APRIL.filter(store="s3")), 4, "2021-04.csv"),
    ("partial_delivery", "raw_extracts", times(0.4), 4, "2021-04.csv"),
    ("implausible_units", "raw_extracts", times(12), 20, "2021-04.csv"),
    ("implausible_units", "raw_extracts", times(-1), None, "2021-04.csv"),
    ("silent_store", "store_labels", april(APRIL.filter(pl.col("store") != "s1")), 0.5, "s1"),
    (
        "silent_product",
        "product_labels",
        april(APRIL.filter(pl.col("product") != "004")),
        0.5,
        "004",
    ),
    ("missing_period", "raw_extracts", april(month_of_sales(16)), 1, date(2021, 5, 1)),
    ("row_change", "monthly_panel", april(APRIL.head(9)), 2, date(2021, 4, 1)),
    ("unit_change", "monthly_panel", times(10), 20, 24),
    ("unit_change", "monthly_panel", times(0.1), 20, 24),
    ("bad_price", "raw_extracts", first_price(-2.0), 0.1, "2021-04.csv"),
    ("price_jump", "product_labels", first_price(200.0), 50, "000"),
    ("store_without_market", "store_labels", april(with_store("s9", None)), 0.2, "s9"),
    ("label_change", "store_labels", april(with_store("s0", "moved")), 0.25, "moved"),
    ("worse_model", "test_evaluation", shuffled_test_months, 50, "model"),
]


@pytest.mark.parametrize(("gate", "stage", "fault", "lenient", "cell"), CASES)
def test_a_fault_blocks_warns_or_passes_as_set(live, data, gate, stage, fault, lenient, cell):
    configure(live, sales={"label_changes": "latest"})
    if gate in ("row_change", "unit_change"):
        configure(live, gates=LENIENT_GATES)
    fault(data)
    quarantine, record = live / f"quarantine/{stage}.parquet", live / f"records/{stage}.json"

    def offenders(outcome):
        rows = pl.read_parquet(quarantine).filter(outcome=outcome) if quarantine.exists() else []
        return rows.to_dicts() if len(rows) else []

    with pytest.raises(GateError, match=f"--accept {gate}") as blocked:
        run_stages(live, gates={gate: {"action": "block"}})
    (breach,) = blocked.value.breaches
    (row,) = offenders("blocked")
    assert breach.rule in row["reason"]
    assert cell in row.values()

    withdrawn, files = record.read_text(), {p: p.read_bytes() for p in live.glob("raw/*.parquet")}
    configure(live, gates={gate: {"action": "warn"}})
    warnings = run_stages(live, stage)[stage].summary.warnings
    assert breach.rule in [warning.rule for warning in warnings]
    assert row | {"outcome": "warned"} in [
        {n: each[n] for n in row} for each in offenders("warned")
    ]

    if lenient is not None:
        record.write_text(withdrawn)
        for path, content in files.items():
            path.write_bytes(content)
        run_stages(live, stage, gates={gate: {"action": "block", "threshold": lenient}})
        assert offenders("blocked") == []
    assert manifest_of(live / "outputs")["number"] == 1


def test_what_was_accepted_does_not_block_again_but_a_new_fault_does(live, data):
    configure(live, gates={"unit_change": {"action": "block"}} | LENIENT_GATES)
    deliver(data, APRIL.with_columns(pl.col("units") * 3))
    run_stages(live, "monthly_panel", gates={"unit_change": {"action": "warn"}})
    deliver(data, month_of_sales(16))
    run_stages(live, "monthly_panel")
    deliver(data, month_of_sales(17).with_columns(pl.col("units") * 30))
    with pytest.raises(GateError) as blocked:
        run_stages(live, "monthly_panel")
    assert blocked.value.breaches[0].rows["date"].to_list() == [date(2021, 6, 1)]


@pytest.mark.parametrize("route", ["corrected", "moved", "planned"])
def test_a_ruined_month_is_blocked_however_it_comes(live, data, route):
    if route == "corrected":
        deliver(data, APRIL)
        run_stages(live)
    elif route == "moved":
        configure(live, input={"data": (data := data.rename(data.with_name("dated export")))})
    else:
        plan = pl.concat(map(month_of_sales, (15, 16, 17))).drop("units")
        plan.write_csv(live / "plan.csv")
        configure(live, input={"plan": live / "plan.csv"}, forecast={"horizon": None})
        run_stages(live)
    deliver(data, APRIL.with_columns(pl.col("units") * 100))
    with pytest.raises(GateError, match=r"usual size\W+source=2021-04.csv, date=2021-04-01"):
        run_stages(live)
    with pytest.raises(GateError, match=r"(?s)much worse than the published.*--accept worse_model"):
        run_stages(live, gates=LENIENT_GATES)


def test_a_plan_that_the_sales_have_overtaken_is_refused_if_it_is_given_again(live, data):
    APRIL.drop("units").write_csv(live / "plan.csv")
    configure(live, input={"plan": live / "plan.csv"})
    run_stages(live)
    deliver(data, APRIL)
    again = dtrs("run", data, "--workspace", live, "--plan", live / "plan.csv", status=2)
    assert "which the sales have now reached" in again.stderr


def test_a_large_return_is_named_and_an_old_oddity_blocks_no_later_delivery(live, data):
    returned = pl.when(store="s1", product="002").then(-9000.0).otherwise("units")
    deliver(data, APRIL.with_columns(units=returned))
    with pytest.raises(GateError, match=r"(?s)not negative.*-9000 of 002 in s1"):
        run_stages(live)
    tasks = run_stages(live, "store_labels", gates=LENIENT_GATES)
    assert tasks["store_labels"].summary.warnings == []
    deliver(data, month_of_sales(16))
    assert run_stages(live, "raw_extracts")["raw_extracts"].summary.warnings == []


def test_a_stray_date_stops_the_first_run_too_but_not_inspect(tmp_path):
    sales = dated_sales(pl.lit(5), periods=140).select("store", "product", "date", "units")
    (data := tmp_path / "data").mkdir()
    pl.concat([sales, sales.head(1).with_columns(date=date(2021, 8, 9))]).write_csv(data / "a.csv")
    with pytest.raises(GateError, match=r"stray lines.*\W+source=a.csv, date=2021-08-09, lines=1"):
        run_stages(workspace_on(data))
    assert "No stray lines" in dtrs("inspect", data).stderr
    run_stages(tmp_path / "work", "raw_extracts", input={"last_month": "2021-04"})


def test_losing_the_last_months_is_a_gap(live, data):
    (data / "2021-03.csv").unlink()
    configure(live, gates={"vanished_file": {"action": "warn"}})
    _, warning = run_stages(live, "raw_extracts")["raw_extracts"].summary.warnings
    assert warning.examples["source", "missing"].row(0) == ("the published set", 1)


def test_every_gate_has_a_case_and_a_rule():
    gates = set(dict(Settings().gates)) - {"unreadable_share"}
    # A failed test comes from the model, and has its case in test_stock.py.
    assert gates == {case[0] for case in CASES} | {"failed_test"}
    assert gates == {gate for stage in STAGES for suite in stage.suites for gate in suite.gates}


def test_every_line_is_kept_quarantined_or_filtered(live, data):
    deliver_twice(data)
    text = APRIL.write_csv() + "\ns0,900,none,2021-04-01,many,m0,c0,full\ns0,901,none,soon,1,,,\n"
    (data / "2021-04.csv").write_text(text)
    printed = dtrs("run", data, "--workspace", live, "--accept", "delivered_twice", status=2).stderr
    assert "line=27, units=many" in printed
    assert "quarantine/raw_extracts.parquet" in printed

    configure(live, gates={"unreadable_share": 0.1, "delivered_twice": {"action": "warn"}})
    dtrs("run", data, "--workspace", live, "--from", "2020-03")
    read = sum(len(path.read_text().split()) - 1 for path in data.iterdir())
    panel = pl.read_parquet(live / "panel")
    lines = {"read": read, "kept": len(panel), "quarantined": 24 + 2, "filtered": 2 * 24}
    assert manifest_of(live / "outputs")["lines"] == lines
    assert panel["units"].sum() == sum(month_of_sales(n)["units"].sum() for n in range(2, 16))
    aside = pl.read_parquet(live / "quarantine/raw_extracts.parquet").filter(outcome="set aside")
    assert aside["source", "line", "reason"].rows() == [
        ("2021-04.csv", 27, "Lines have no number for units"),
        ("2021-04.csv", 28, "Lines have no readable date"),
    ]

    (data / "again.csv").unlink()
    deliver(data, APRIL)
    run_stages(live, "raw_extracts")
    assert not (live / "quarantine/raw_extracts.parquet").exists()


def test_each_month_has_its_own_checks(live, data):
    deliver(data, month_of_sales(3).with_columns(pl.col("units") * 4))
    deliver(data, month_of_sales(4).with_columns(pl.col("units") + 1))
    months = ["2020-02", "2020-05"]
    checks = checks_of(materialize(live, "*monthly_panel", months), "warnings")
    assert [checks[f"2020-0{n}"].passed for n in (2, 3, 4, 5)] == [True, True, False, True]

    for number in (1, 3):
        deliver(data, pl.concat([month_of_sales(number), month_of_sales(number).head(number)]))
    deliver(data, month_of_sales(4))
    checks = checks_of(materialize(live, "*monthly_panel", months), "contract")
    assert [checks[f"2020-0{n}"].passed for n in (2, 3, 4, 5)] == [False, True, False, True]
    assert "broken by 3 row(s)" in checks["2020-04"].metadata["broken rules"].value
    assert "2020-04.csv line 4 and 28" in checks["2020-04"].metadata["broken rules"].value
    assert len(pl.read_parquet(live / "quarantine/monthly_panel.parquet")) == 4


def test_another_preset_that_does_worse_only_warns(live):
    paper = {"forecast": {"preset": "paper"}, "search": {"penalties": [1e6]}}
    warnings = run_stages(live, **paper)["test_evaluation"].summary.warnings
    assert "new settings do not do much worse" in str(warnings)


def workspace_on(data):
    workspace = Workspace.create(data.with_name("work"))
    workspace.save_settings(Settings().updated(input={"data": data}))
    return workspace.root


def test_transactions_exported_twice_are_caught_though_the_files_differ(tmp_path):
    days = pl.date_range(date(2023, 1, 1), date(2023, 4, 30), eager=True).to_frame("date")
    lines = days.join(pl.DataFrame({"store": "s", "product": list("aabbccddee")}), how="cross")
    lines = lines.with_columns(units=pl.int_range(pl.len()) % 7)
    (data := tmp_path / "data").mkdir()
    lines[:600].write_csv(data / "a.csv")
    lines[550:].reverse().write_csv(data / "b.csv")
    with pytest.raises(GateError, match=r"10 row.*repeat the lines of a date"):
        run_stages(workspace_on(data))
    lines[550:].with_columns(store=pl.lit("t")).write_csv(data / "b.csv")
    assert run_stages(tmp_path / "work", "raw_extracts")["raw_extracts"].summary.warnings == []


def test_iri_files_with_a_missing_week_or_cut_short(tmp_path):
    size = replace(SIZES["small"], years=range(2008, 2009), stores=8, categories=2, products=40)
    write_extracts(tmp_path / "iri", size)
    work, path = workspace_on(tmp_path / "iri"), next((tmp_path / "iri").rglob("beer_groc_*"))
    header, *lines = path.read_bytes().splitlines(keepends=True)
    weeks = sorted({line[8:12] for line in lines})

    def without(*gone):
        path.write_bytes(b"".join([header, *(each for each in lines if each[8:12] not in gone)]))

    without(weeks[-1])
    with pytest.raises(GateError, match="No file is cut off"):
        run_stages(work)
    path.write_bytes(b"".join([header, *lines])[:-9])
    with pytest.raises(GateError, match="No file is cut off"):
        run_stages(work)
    path.write_bytes(b"".join([header, b"oops\r\n", *lines]))
    with pytest.raises(InputError, match="are not fixed-width"):
        run_stages(work)
    without(weeks[20])
    (warning,) = run_stages(work, "raw_extracts")["raw_extracts"].summary.warnings
    assert (warning.count, warning.examples["missing"][0]) == (1, 1)
    assert warning.examples["source"][0].endswith(path.name)
