"""The page in use: search, keyboard, a phone, the dark, paper, and a screen reader."""

import pytest
from axe_playwright_python.sync_playwright import Axe

from tests.support.browser import needs_browser
from tests.support.report import plotted, visit

pytestmark = needs_browser
VIEWS = [
    *(
        (name, {})
        for name in ("overview", "exceptions", "plan", "deals", "assortment", "accuracy", "quality")
    ),
    ("explore", {"store": "s0"}),
    ("explore", {"store": "s0", "product": "p3"}),
]
# How far the page, or any table, reaches beyond its frame.
OVERFLOW = """Math.max(...[document.documentElement, ...document.querySelectorAll(".scroll")]
  .map(each => each.scrollWidth - each.clientWidth))"""


@pytest.fixture
def report(shop_by):
    return shop_by("month").outputs / "report.html"


@pytest.mark.parametrize(
    ("query", "first"),
    [
        ("cold cereal", "COLD CEREAL"),
        ("creme", "Crème Brûlée"),
        ("oat rings, S1", "Oat Rings · Store s1"),
        ("p1", "Tin 1"),
    ],
)
def test_search_leads_to_a_view_whose_address_can_be_shared(page, report, query, first):
    visit(page, report)
    page.fill("#search input", query)
    page.keyboard.press("Enter")
    page.wait_for_selector(f"#node h2:text-is('{first}'):visible")
    if "," in query:
        page.reload()
        assert page.inner_text("#node h2") == first


def test_it_works_by_keyboard(page, report):
    page.goto("about:blank")
    visit(page, report, "")
    page.keyboard.press("Tab")
    page.keyboard.type("south")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    page.wait_for_selector("#node .main-svg")
    for key in ("Tab", "Tab", "ArrowLeft"):
        page.keyboard.press(key)
    last = list(plotted(page)["Forecast"].values())[-1]
    assert f"Forecast: {last:,}" in page.locator("#node .hoverlayer .legend").text_content()
    page.go_back()
    page.wait_for_selector("#headline")


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_each_view_fits_passes_axe_and_keeps_markup_as_text(page, report, shop_by, width, scheme):
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(color_scheme=scheme)
    for view, ids in VIEWS:
        visit(page, report, view, **ids)
        assert page.is_visible(f"#{view}")
        page.wait_for_function(f"() => {OVERFLOW} <= 0", timeout=5000)
        found = Axe().run(page)
        assert found.violations_count == 0, f"{view}: {found.generate_report()}"
    assert shop_by("month").markup in page.inner_text("#node h2")
    assert page.locator("img, body b:text('A fair')").count() == 0
    background = page.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]")
    assert (int(background) < 50) == (scheme == "dark")


def test_on_paper_no_period_is_cut_off_and_the_chart_has_its_legend(page, shop_by):
    visit(page, shop_by("week").outputs / "report.html", "explore", store="s1", product="p2")
    page.set_viewport_size({"width": 703, "height": 1000})
    page.emulate_media(media="print", color_scheme="dark")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate(OVERFLOW) <= 0
    assert page.locator("[aria-label='Forecast by week'] tbody tr:visible").count() == 60
    assert "Last year" in page.inner_text("#node .keys")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(255, 255, 255)"
    page.evaluate("dispatchEvent(new Event('afterprint'))")
