"""What a backtest found, as a few lines and as a page. Both show the one table of scores."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl
from propcache import cached_property

from dtrs_model.evaluation.against import YOURS
from dtrs_model.evaluation.methods import MODEL
from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.report.charts import Chart, Colour, Series, bars, chart, line
from dtrs_pipeline.report.page import MINUS, NOTHING
from dtrs_pipeline.report.shell import page

Score = dict[str, Any]
RULES = {
    "mean_3": "the 3-month mean",
    "mean_12": "the 12-month mean",
    "seasonal_naive": "seasonal naive",
}
TITLES = {MODEL: "dtrs", YOURS: "your forecast", **RULES}
TABLES = {
    "abc": "ABC class",
    "category": "Category",
    "store": "Store",
    "horizon": "Horizon",
    "origin": "Origin",
}
# The rows of a table on the page. Beyond that, it keeps those with the most units missed.
MOST_ROWS = 100
OWN_COLOURS: tuple[Colour, ...] = ("orange", "purple", "pink")
USUAL_LEVEL = "80"


def totals_of(rows: pl.DataFrame, methods: list[str]) -> pl.DataFrame:
    """Sum the units and each method's forecasts by period, from the latest origin before it."""
    latest = rows.filter(pl.col("origin") == pl.max("origin").over("date"))
    return latest.group_by("date").agg(pl.sum("units", *methods)).sort("date")


def share(value: float | None, sign: str = "") -> str:
    """Write a share in percent, with one decimal, since methods often differ by less than one."""
    return NOTHING if value is None else f"{value:{sign}z.1%}"


@dataclass(frozen=True)
class Findings:
    """A backtest, scored.

    Attributes:
        source: The name of the sales.
        least_history: The periods that the first origin saw.
        plan: The columns that a plan tells. Without any, there is no planned backtest.
        scores: Those of `score`, for each value of `planned`.
        totals: Those of `totals_of`, likewise.
        own: The methods that are the user's.
        counted: With those, how many rows were compared and left out.
        notices: What the user should know of the comparison.
    """

    source: str
    calendar: Calendar
    origins: list[date]
    least_history: int
    horizon: int
    plan: list[str]
    scores: pl.DataFrame
    totals: pl.DataFrame
    own: list[str]
    counted: str | None
    notices: list[str]

    @cached_property
    def level(self) -> str:
        """The interval whose coverage is shown."""
        columns = self.scores.filter(method=MODEL).select("^coverage_.*$")
        levels = [each.name.removeprefix("coverage_") for each in columns if each.count()]
        return USUAL_LEVEL if USUAL_LEVEL in levels else levels[-1]

    def overall(self, planned: bool = False) -> dict[str, Score]:
        """Return each method's scores over all rows."""
        rows = self.scores.filter(planned=planned, grouping="all")
        return {row["method"]: row for row in rows.iter_rows(named=True)}

    def best(self, methods: list[str], planned: bool = False) -> str:
        """Return the one of `methods` with the least error."""
        return min(methods, key=lambda method: self.overall(planned)[method]["mae"])

    def rivals(self, planned: bool = False) -> list[str]:
        """Return the user's best method, if there is one, and the best simple rule."""
        return [self.best(methods, planned) for methods in (self.own, list(RULES)) if methods]

    @property
    def scope(self) -> str:
        """Say what was tested."""
        calendar = self.calendar
        first, last = (calendar.key(self.totals["date"].sort()[at]) for at in (0, -1))
        span = first if first == last else f"{first} to {last}"
        return (
            f"{span}, forecast up to {_many(self.horizon, calendar.period)} ahead from "
            f"{_many(len(self.origins), 'origin')}"
        )

    def verdicts(self, planned: bool) -> list[str]:
        """Say how dtrs did beside each rival."""
        overall = self.overall(planned)
        return [_verdict(overall[method]) for method in self.rivals(planned)]

    @property
    def caveats(self) -> list[str]:
        """Say where the backtest shows less than it seems to."""
        calendar = self.calendar
        caveats = []
        if self.overall()["mean_3"]["p_value"] is None:
            caveats.append(
                "To tell a lead from chance takes at least two origins, a whole horizon apart. "
                "Give more --origins, or a shorter --horizon."
            )
        if self.least_history < calendar.year_before:
            caveats.append(
                f"The first origin had only {_many(self.least_history, calendar.period)} of sales, "
                "too few to show a yearly season."
            )
        return caveats

    def in_brief(self) -> list[str]:
        """Return the lines for a terminal."""
        lines = [f"Backtest of {self.scope}", *filter(None, [self.counted])]
        for planned in self.scores["planned"].unique(maintain_order=True):
            overall = self.overall(planned)
            shown = [MODEL, *self.own, self.rivals(planned)[-1]]
            heading = self.heading(planned)
            width = max(len(heading), *(len(title(method)) + 2 for method in shown))
            lines += ["", f"{heading:<{width}}    WAPE     Bias  In {self.level}% range"]
            for method in shown:
                row = overall[method]
                inside = row[f"coverage_{self.level}"]
                figures = f"{share(row['wape']):>8} {share(row['bias'], '+'):>8}"
                covered = "" if inside is None else f"{share(inside):>14}"
                lines.append(f"{'  ' + title(method):<{width}}{figures}{covered}")
            lines += self.verdicts(planned)
        return [*lines, "", "WAPE is all misses, up or down, as a share of sales.", *self.caveats]

    def heading(self, planned: bool) -> str:
        """Name one of the two backtests."""
        if not self.plan:
            return "By item"
        return "Told the prices and deals" if planned else "Told nothing of the future"


def title(method: str) -> str:
    """Name a method as a sentence would. A user's own keeps its name."""
    return TITLES.get(method, method)


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _verdict(rival: Score) -> str:
    name = title(rival["method"])
    gain = rival["gain"]
    if gain is None:
        return f"Nothing sold, so dtrs cannot be set against {name}."
    if not round(100 * gain, 1):
        return f"dtrs misses by as much as {name}."
    chance = {True: ", which is beyond chance", False: ", which may be chance", None: ""}
    return (
        f"dtrs misses by {100 * abs(gain):.1f} points {'less' if gain > 0 else 'more'} than "
        f"{name}{chance[rival['beyond_chance']]}."
    )


def backtest_page(findings: Findings) -> str:
    """Return the page."""
    return page(
        "backtest.html",
        findings=findings,
        title=title,
        share=lambda *given: share(*given).replace("-", MINUS),
        totals=_totals_chart(findings),
        charts=_charts(findings),
        tables=[table for name in TABLES if (table := _table(findings, name))],
    )


def _contenders(findings: Findings) -> list[tuple[str, bool, str, Colour]]:
    """List what the charts show: each name, whether it is planned, its method and its colour."""
    shown: list[tuple[str, bool, str, Colour]] = [("dtrs", False, MODEL, "main")]
    if findings.plan:
        shown.append(("dtrs, told the plan", True, MODEL, "green"))
    own = sorted(findings.own, key=lambda method: findings.overall()[method]["mae"])
    shown += [(title(m), False, m, colour) for m, colour in zip(own, OWN_COLOURS, strict=False)]
    rule = findings.rivals()[-1]
    return [*shown, (title(rule), False, rule, "sales")]


def _totals_chart(findings: Findings) -> Chart:
    sold = findings.totals.filter(planned=False)
    series = [bars("sold", sold["date"], sold["units"], "faint")]
    for name, planned, method, colour in _contenders(findings):
        totals = findings.totals.filter(planned=planned)
        units = totals["forecast" if method == MODEL else method]
        series.append(line(name, totals["date"], units, colour, dashed=method in RULES))
    period = findings.calendar.period
    return chart(f"Units by {period}, over all items", series, period=period)


def _charts(findings: Findings) -> list[Chart]:
    """Chart the error, bias and coverage by horizon, and the error by ABC class.

    Forecasts of a single period ahead are charted by origin instead.
    """
    period = findings.calendar.period
    grouping = "horizon" if findings.horizon > 1 else "origin"
    coverage = f"coverage_{findings.level}"
    measures = {"wape": "Error (WAPE)", "bias": "Bias", coverage: "Share inside the range"}
    lines: dict[str, list[Series]] = {measure: [] for measure in measures}
    by_class = []
    for name, planned, method, colour in _contenders(findings):
        scores = findings.scores.filter(planned=planned, method=method)
        rows = scores.filter(grouping=grouping)
        places = rows["key"].cast(pl.Int64) if grouping == "horizon" else rows["key"].str.to_date()
        for measure in measures:
            if rows[measure].count():
                lines[measure].append(line(name, places, rows[measure], colour, method in RULES))
        classes = scores.filter(grouping="abc")
        by_class.append(bars(name, classes["key"], classes["wape"], colour))
    aim = [float(findings.level) / 100] * len(places)
    lines[coverage].append(line(f"the aim of {findings.level}%", places, aim, "faint", True))

    axis = (
        {"x_title": f"{period.capitalize()}s ahead"}
        if grouping == "horizon"
        else {"period": period}
    )
    charts = [
        chart(f"{text} by {grouping}", lines[n], "share", **axis) for n, text in measures.items()
    ]
    if len(classes) > 1:
        charts.append(chart("Error (WAPE) by ABC class", by_class, "share"))
    return charts


def _table(findings: Findings, grouping: str) -> dict[str, Any] | None:
    """Return a row for each key of a grouping, unless it has just one."""
    scores = findings.scores.filter(grouping=grouping)
    model = scores.filter(planned=False, method=MODEL)
    if len(model) < 2:
        return None
    shown = model.top_k(MOST_ROWS, by=pl.col("mae") * pl.col("rows"))["key"]
    scores = scores.filter(pl.col("key").is_in(shown.implode()))
    found = {(r["key"], r["planned"], r["method"]): r for r in scores.iter_rows(named=True)}
    rows = [
        {
            "key": findings.calendar.key(date.fromisoformat(key)) if grouping == "origin" else key,
            "model": found[key, False, MODEL],
            "planned": found.get((key, True, MODEL)),
            "rivals": [found[key, False, method] for method in findings.rivals()],
        }
        for key in scores.filter(planned=False, method=MODEL)["key"]
    ]
    return {"grouping": grouping, "title": TABLES[grouping], "rows": rows, "count": len(model)}
