"""The real UI and daemon, driven as an engineer would."""

import re
from datetime import date

import dagster as dg
import polars as pl
import pytest
from playwright.sync_api import expect

from dtrs_pipeline.cli.ui import prepare
from dtrs_pipeline.orchestration.automation import SENSOR
from dtrs_pipeline.orchestration.launch import open_instance
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.browser import browser_page, needs_browser, serving, wait_away, wait_until
from tests.support.command import QUICK, dtrs
from tests.support.pipeline import (
    assert_whole,
    deliver,
    from_nothing,
    manifest_of,
    panel_in,
    published,
    writes,
    written,
)
from tests.support.sales import month_of_sales


def look_around(page, address):
    views = {
        "asset-groups": ["raw_extracts", "tuned_model", "published_outputs"],
        "runs": ["forecast_sales", "Success"],
        "assets/monthly_panel?view=partitions": ["2020-01", "2021-03", "Materialized (15)"],
        "assets/intervals?view=checks": ["Intervals are nested", "Succeeded"],
        "assets/forecasts": ["The chance that the row happens", "the plan, monthly_panel.store"],
    }
    for view, texts in views.items():
        page.goto(f"{address}/{view}")
        expect_texts(page, *texts)
    plots = {"tuning_results": "Validation error", "test_evaluation": "Test error"}
    for asset, title in (plots | {"tuned_model": "Convergence"}).items():
        page.goto(f"{address}/assets/{asset}")
        page.get_by_role("row", name=title).get_by_text("Show Markdown").click()
        assert page.get_by_role("img", name=title).evaluate("image => image.naturalWidth") > 300


def materialize_button(page, address):
    page.goto(f"{address}/assets/published_outputs")
    page.get_by_text("The fingerprint of its content").wait_for()
    return page.get_by_role("button", name="Materialize").first


def expect_texts(page, *texts):
    for text in texts:
        expect(page.get_by_text(text).first).to_be_visible()


def backfill(page, view, instance, months=None):
    """Launch a backfill of `months`, or of all, from the page at `view`. Return how it ends."""
    earlier = len(instance.get_backfills())
    page.goto(view)
    page.get_by_text("monthly_panel").first.wait_for()
    page.get_by_role("button", name="Materialize").first.click()
    if months:
        page.get_by_text("Select a partition or create one").click()
        for month in months:
            page.get_by_role("menuitem", name=month).get_by_text(month).first.click()
        page.get_by_text("Launch runs to materialize").click()
    else:
        page.get_by_role("dialog").get_by_role("button", name="All", exact=True).click()
    page.get_by_role("button", name="Launch backfill").click()

    def ending():
        latest = instance.get_backfills()[: -earlier or None]
        return latest and latest[0].status.value.startswith("COMPLETED") and latest[0].status.value

    wait_until(lambda: len(instance.get_backfills()) > earlier, 60, "the launch")
    wait_away(ending, 240, "the backfill", page)
    return ending()


def switch(page, address, name):
    """Turn the schedule or the sensor on or off."""
    page.goto(f"{address}/automation")
    row = page.locator("[data-index]").filter(has_text=name)
    with page.expect_response(re.compile("op=(Start|Stop)")):
        row.locator("label[class*=formatSwitch]").click()
    page.goto("about:blank")


def quiet_ticks(instance):
    """Count the ticks at which the sensor has found nothing new."""
    ticks = (
        tick
        for state in instance.all_instigator_state()
        for tick in instance.get_ticks(state.instigator_origin_id, state.selector_id)
    )
    return sum("No input file has changed" in (tick.skip_reason or "") for tick in ticks)


def wait_for_a_quiet_tick(instance):
    earlier = quiet_ticks(instance)
    wait_until(lambda: quiet_ticks(instance) > earlier, 180, "the sensor's next look")


def run_started_by(instance, tag, number):
    """Wait for the end of the `number`th run with `tag`, and return it."""

    def ended():
        return [run for run in instance.get_runs() if tag in run.tags and run.is_finished]

    wait_until(lambda: len(ended()) == number, 240, f"a run with the tag {tag}")
    return ended()[0]


@pytest.mark.dagster
@needs_browser
def test_an_engineer_looks_backfills_meets_a_failed_check_and_overrides_a_setting(live, data):
    with (
        serving(live) as address,
        browser_page() as page,
        open_instance(Workspace.open(live)) as instance,
    ):
        look_around(page, address)

        before, outputs = writes(live / "panel"), writes(live / "outputs")
        deliver(data, month_of_sales(1).with_columns(pl.col("units") + 1))
        deliver(data, pl.concat([month_of_sales(2), month_of_sales(2).head(1)]))
        months = ["2020-02", "2020-03", "2020-04"]
        assert backfill(page, f"{address}/asset-groups", instance, months) == "COMPLETED_FAILED"
        page.goto(f"{address}/assets/monthly_panel?view=checks")
        expect_texts(page, "1 row(s) break the rule", "store=s0, product=000")
        page.get_by_text("Partitions", exact=True).last.click()
        for count in ("Failed (1)", "Passed (14)"):
            expect(page.get_by_text(count, exact=True)).to_be_visible()

        page.goto(f"{address}/assets/tuned_model")
        expect(page.get_by_text("Unsynced").first).to_be_visible()

        runs = instance.get_runs_count()
        materialize_button(page, address).click()
        wait_until(lambda: instance.get_runs_count() > runs, 60, "the launch")
        click = dg.RunsFilter(statuses=[dg.DagsterRunStatus.FAILURE])
        wait_away(lambda: len(instance.get_runs(click)) == 2, 120, "the click to be refused", page)
        page.goto(f"{address}/runs/{instance.get_runs(click)[0].run_id}")
        expect(page.get_by_text(re.compile("monthly_panel cannot be used")).first).to_be_visible()
        page.goto("about:blank")
        dtrs("run", data, "--workspace", live, status=1)
        assert (writes(live / "panel"), writes(live / "outputs")) == (before, outputs)

        deliver(data, month_of_sales(2))
        assert backfill(page, f"{address}/asset-groups", instance, months) == "COMPLETED_SUCCESS"
        assert written(live / "panel", before) == {"2020-02"}
        assert assert_whole(live / "outputs")["number"] == 2

        materialize_button(page, address).click(modifiers=["Shift"])
        page.locator(".CodeMirror").click()
        page.keyboard.press("Control+A")
        page.keyboard.insert_text("resources: {workspace: {config: {outputs: {keep: 0}}}}")
        page.wait_for_timeout(1500)  # The editor hands its text on after a pause.
        page.get_by_role("dialog").get_by_role("button", name="Materialize").click()
        wait_until(lambda: not any((live / "history").iterdir()), 120, "the override")
        wait_away(lambda: instance.get_runs(limit=1)[0].is_finished, 120, "its end", page)

        restated = pl.concat(map(month_of_sales, (5, 6))).with_columns(pl.col("units") + 2)
        deliver(data, restated)
        own_page, months = f"{address}/assets/monthly_panel", ["2020-06", "2020-07"]
        assert backfill(page, own_page, instance, months) == "COMPLETED_SUCCESS"
        panel = pl.read_parquet(live / "panel/**/*.parquet")
        in_months = panel.filter(pl.col("date").is_in(restated["date"].implode()))
        assert in_months["units"].sum() == restated["units"].sum()


@needs_browser
def test_an_engineer_starts_from_nothing_and_leaves_the_rest_to_the_daemon(tmp_path):
    data, root, config = tmp_path / "data", tmp_path / "work", tmp_path / "quick.toml"
    deliver(data, pl.concat(map(month_of_sales, range(15))))
    config.write_text(QUICK + 'quiet_seconds = 4\ncron = "* * * * *"\n')
    with (
        serving(root, data, "--config", config) as address,
        browser_page() as page,
        open_instance(Workspace.open(root)) as instance,
    ):
        assert backfill(page, f"{address}/asset-groups", instance) == "COMPLETED_SUCCESS"
        assert manifest_of(root / "outputs")["origin"] == "2021-03-01"

        runs, before = instance.get_runs_count(), writes(root / "panel")
        switch(page, address, SENSOR)
        wait_for_a_quiet_tick(instance)
        assert instance.get_runs_count() == runs

        deliver(data, pl.concat([month_of_sales(15), month_of_sales(15).head(3)]))
        assert run_started_by(instance, "dagster/sensor_name", 1).is_failure
        wait_for_a_quiet_tick(instance)
        page.goto(f"{address}/assets/monthly_panel?view=partitions")
        expect_texts(page, "2021-04", "Failed (1)", "Materialized (15)")
        page.goto(f"{address}/assets/monthly_panel?view=checks")
        expect_texts(page, "3 row(s) break the rule", "2021-04.csv")
        page.goto("about:blank")

        deliver(data, month_of_sales(15))
        run = run_started_by(instance, "dagster/sensor_name", 2)
        assert run.is_success
        assert run.tags["dagster/partition"] == "2021-04"
        page.goto(f"{address}/assets/monthly_panel?view=partitions&partition=2021-04")
        expect_texts(page, "Failed (0)", "Materialized (16)", "source files", "2021-04.csv")
        expect(page.get_by_text("did not materialize")).to_have_count(0)
        assert manifest_of(root / "outputs")["origin"] == "2021-04-01"
        forecasts = pl.read_parquet(root / "outputs/forecasts.parquet")
        assert forecasts["date"].dt.month().unique().sort().to_list() == [5, 6, 7]
        assert written(root / "panel", before) == {"2021-04"}

        switch(page, address, SENSOR)
        deliver(data, month_of_sales(16))
        switch(page, address, "monthly_forecast")
        assert run_started_by(instance, "dagster/schedule_name", 1).is_success
    assert manifest_of(root / "outputs")["origin"] == "2021-05-01"
    assert panel_in(published(root)) == from_nothing(root, "monthly_panel")


def test_the_ui_opens_on_a_folder_with_only_settings_or_with_nothing(tmp_path, monkeypatch):
    def months_offered(root):
        with open_instance(prepare(root, None, None, None, None)) as instance:
            return instance.get_dynamic_partitions("months")

    monkeypatch.chdir(tmp_path)
    assert months_offered(tmp_path / "empty") == [f"{date.today():%Y-%m}"]

    deliver(tmp_path / "data", pl.concat(map(month_of_sales, range(3))))
    (tmp_path / "new").mkdir()
    (tmp_path / "new/dtrs.toml").write_text(f"[input]\ndata = '{tmp_path / 'data'}'\n")
    assert months_offered(tmp_path / "new") == ["2020-01", "2020-02", "2020-03"]
