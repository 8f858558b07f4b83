"""The real UI and daemon, driven as an engineer would."""

import re

import dagster as dg
import polars as pl
import pytest
from playwright.sync_api import expect

from dtrs_pipeline.orchestration.automation import SENSOR
from dtrs_pipeline.orchestration.launch import open_instance
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.browser import browser_page, needs_browser, serving, wait_away, wait_until
from tests.support.command import dtrs
from tests.support.pipeline import (
    assert_whole,
    configure,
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
        for text in texts:
            expect(page.get_by_text(text).first).to_be_visible()
    plots = {"tuning_results": "Validation error", "test_evaluation": "Test error"}
    for asset, title in (plots | {"tuned_model": "Convergence"}).items():
        page.goto(f"{address}/assets/{asset}")
        page.get_by_role("row", name=title).get_by_text("Show Markdown").click()
        assert page.get_by_role("img", name=title).evaluate("image => image.naturalWidth") > 300


def materialize_button(page, address):
    page.goto(f"{address}/assets/published_outputs")
    page.get_by_text("The fingerprint of its content").wait_for()
    return page.get_by_role("button", name="Materialize").first


def backfill_all_assets(page, address, instance, months):
    """Launch a backfill from the lineage, and return how it ends."""
    earlier = len(instance.get_backfills())
    page.goto(f"{address}/asset-groups")
    page.get_by_role("button", name="Materialize all").click()
    page.get_by_text("Select a partition or create one").click()
    for month in months:
        page.get_by_role("menuitem", name=month).get_by_text(month).first.click()
    page.get_by_text("Launch runs to materialize").click()
    page.get_by_role("button", name="Launch backfill").click()

    def ending():
        latest = instance.get_backfills()[: -earlier or None]
        return latest and latest[0].status.value.startswith("COMPLETED") and latest[0].status.value

    wait_until(lambda: len(instance.get_backfills()) > earlier, 60, "the launch", page)
    wait_away(ending, 240, "the backfill", page)
    return ending()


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
        assert backfill_all_assets(page, address, instance, months) == "COMPLETED_FAILED"
        page.goto(f"{address}/assets/monthly_panel?view=checks")
        for cause in ("1 row(s) break the rule", "store=s0, product=000"):
            expect(page.get_by_text(cause).first).to_be_visible()
        page.get_by_text("Partitions", exact=True).last.click()
        for count in ("Failed (1)", "Passed (14)"):
            expect(page.get_by_text(count, exact=True)).to_be_visible()

        page.goto(f"{address}/assets/tuned_model")
        expect(page.get_by_text("Unsynced").first).to_be_visible()

        runs = instance.get_runs_count()
        materialize_button(page, address).click()
        wait_until(lambda: instance.get_runs_count() > runs, 60, "the launch", page)
        click = dg.RunsFilter(statuses=[dg.DagsterRunStatus.FAILURE])
        wait_away(lambda: len(instance.get_runs(click)) == 2, 120, "the click to be refused", page)
        page.goto(f"{address}/runs/{instance.get_runs(click)[0].run_id}")
        expect(page.get_by_text(re.compile("monthly_panel cannot be used")).first).to_be_visible()
        page.goto("about:blank")
        dtrs("run", data, "--workspace", live, status=1)
        assert (writes(live / "panel"), writes(live / "outputs")) == (before, outputs)

        deliver(data, month_of_sales(2))
        assert backfill_all_assets(page, address, instance, months) == "COMPLETED_SUCCESS"
        assert written(live / "panel", before) == {"2020-02"}
        assert assert_whole(live / "outputs")["number"] == 2

        materialize_button(page, address).click(modifiers=["Shift"])
        page.locator(".CodeMirror").click()
        page.keyboard.press("Control+A")
        page.keyboard.insert_text("resources: {workspace: {config: {outputs: {keep: 0}}}}")
        page.wait_for_timeout(1500)  # The editor hands its text on after a pause.
        page.get_by_role("dialog").get_by_role("button", name="Materialize").click()
        wait_until(lambda: not any((live / "history").iterdir()), 120, "the override", page)


def test_the_daemon_picks_up_a_new_month(live, data):
    configure(live, automation={"start": True, "quiet_seconds": 4})
    before = writes(live / "panel")
    with serving(live), open_instance(Workspace.open(live)) as instance:

        def skipped():
            for state in instance.all_instigator_state():
                ticks = instance.get_ticks(state.instigator_origin_id, state.selector_id)
                if any("No input file has changed" in (tick.skip_reason or "") for tick in ticks):
                    return True
            return False

        wait_until(skipped, 180, "the sensor's first look")
        deliver(data, month_of_sales(15))
        runs = dg.RunsFilter(tags={"dagster/sensor_name": SENSOR})
        wait_until(lambda: any(r.is_finished for r in instance.get_runs(runs)), 240, "its run")
        (run,) = instance.get_runs(runs)
        assert run.is_success
        assert "2021-04" in instance.get_materialized_partitions(dg.AssetKey("monthly_panel"))
    assert manifest_of(live / "outputs")["origin"] == "2021-04-01"
    forecasts = pl.read_parquet(live / "outputs/forecasts.parquet")
    assert forecasts["date"].dt.month().unique().sort().to_list() == [5, 6, 7]
    assert written(live / "panel", before) == {"2021-04"}
    assert panel_in(published(live)) == from_nothing(live, "monthly_panel")
