from playwright.sync_api import expect

from tests.support.browser import browser_page, needs_browser, serving


@needs_browser
def test_the_ui_shows_the_run_its_partitions_its_checks_and_the_lineage(work):
    views = {
        "runs": ["forecast_sales", "Success"],
        "assets/monthly_panel?view=partitions": ["2020-01", "2021-03", "Materialized (15)"],
        "assets/intervals?view=checks": ["Intervals are nested", "Succeeded"],
        "assets/forecasts": ["cold_start", "The chance that the row happens"],
        "asset-groups": ["raw_extracts", "tuned_model", "intervals"],
    }
    with serving(work) as address, browser_page() as page:
        for view, texts in views.items():
            page.goto(f"{address}/{view}")
            for text in texts:
                expect(page.get_by_text(text).first).to_be_visible()
