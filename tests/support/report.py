"""Reading the report as a person would, in a browser."""

import re
from urllib.parse import urlencode

import pytest


def visit(page, report, view="overview", **ids):
    page.goto(f"{report.as_uri()}#{view}{'?' * bool(ids)}{urlencode(ids)}")
    # The view is shown by an event that follows the change of address.
    page.evaluate("new Promise(done => setTimeout(() => requestAnimationFrame(done)))")


def numbers(text):
    found = re.findall(r"[+\N{MINUS SIGN}-]?\d[\d,]*(?:\.\d+)?", text.replace("95% range", ""))
    return [float(each.replace(",", "").replace("\N{MINUS SIGN}", "-")) for each in found]


def as_written(*values):
    """Whole units from 100 on, tenths from 1 on, and hundredths below."""
    steps = [1 if abs(value) >= 100 else 0.1 if abs(value) >= 1 else 0.01 for value in values]
    return [pytest.approx(v, abs=0.501 * step) for v, step in zip(values, steps, strict=True)]


def tile(page, title):
    """Return the numbers of a tile in the present view, below its title."""
    place = page.locator("section:not([hidden]) .tile", has=page.locator(f"span:text('{title}')"))
    return numbers(" ".join(place.first.locator("b, small").all_inner_texts()))


def columns(page, label):
    """Return the texts of a table in the present view, by the titles of its columns."""
    rows = page.locator(f"section:not([hidden]) .scroll[aria-label='{label}'] tr")
    titles, *cells = rows.evaluate_all(
        "rows => rows.map(row => [...row.cells].map(c => c.textContent))"
    )
    return dict(zip(titles, map(list, zip(*cells, strict=True)), strict=True))


def figures(cells):
    return [number for cell in cells for number in numbers(cell)]


def plotted(page):
    """Return the values that the chart of the present view has drawn, by their names."""
    plot = page.locator("section:not([hidden]) .js-plotly-plot").first
    traces = plot.evaluate("plot => plot.data.filter(t => t.text).map(t => [t.text[0], t.x, t.y])")
    return {text.partition(":")[0]: dict(zip(x, y, strict=True)) for text, x, y in traces}
