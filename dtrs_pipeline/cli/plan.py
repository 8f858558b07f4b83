"""`dtrs explain` and `dtrs order`: answers from the published demand."""

from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import list_rows
from dtrs_model.decisions.demand.explanations import explain
from dtrs_model.decisions.inventory import orders
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.spelling import known_spellings, respelled
from dtrs_pipeline.cli.display import cell_text, messages, results, show_notice, show_table
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.cli.questions import Answers, answered, columns_in
from dtrs_pipeline.readers.lists.stock import STOCK_ROLES, read_stock
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.labels import DESCRIPTIONS, with_descriptions
from dtrs_pipeline.stages.forecasts.demand import DEMAND, PLANNED, demand_of

SHOWN_PERIODS = 6


def explain_item(root: Path, store: str | None, product: str, output: Path | None) -> None:
    published = Published.open(root)
    check_output(output, published.inputs)
    fitted = published.forecaster.fitted
    product = _product_named(published, product)
    item = pl.DataFrame({"product": product} | ({} if store is None else {"store": store}))
    item = _with_ids(published, item)
    if (rows := _demand(published, item)).is_empty():
        for mode in SERIES:
            fitted.mode(mode).code_of(item[mode].item())
        raise InputError(
            f"Store {item['store'].item()} has no forecast of {product}: it has not sold there "
            "lately, or is out of season. To forecast it, put it in a plan."
        )
    lines = pl.read_parquet(published.file(ADJUSTMENTS.path), glob=False)
    table = explain(demand_of(fitted, published.file(PLANNED), lines, published.settings), rows)
    if output or not results.is_terminal:
        hand_over(table, output)
    else:
        results.print(
            ", ".join(
                f"{n} {v}" for n, v in _described(published, item).row(0, named=True).items()
            ),
            style="bold",
        )
        _show_factors(table, rows)
    first = rows.row(0, named=True)
    units, low, high = (cell_text(first[name]) for name in ("forecast", "lower_95", "upper_95"))
    messages.print(
        f"\n{units} units in {fitted.calendar.key(first['date'])}, and 19 times in 20 from {low} "
        f"to {high}. The baseline is the item's present level, and the factors multiply it. "
        "A promotion, price or driver that is not planned has its usual effect."
    )
    if first.get("failed_test"):
        show_notice("Forecasts of this kind failed their test. Do not rely on it.")


def _product_named(published: Published, text: str) -> str:
    """Return the id of the one product whose description holds `text`, if that is no id."""
    products = published.forecaster.fitted.mode("product").ids
    if text in products or known_spellings(pl.Series([text]), products):
        return text
    named = _described(published, products.to_frame())
    if "description" not in named.columns:
        return text
    found = named.filter(
        pl.col("description").str.to_lowercase().str.contains(text.lower(), literal=True)
    )
    if len(found) > 1:
        raise InputError(
            f"{len(found):,} products match {text!r}. Give one id:\n{list_rows(found.head(10))}"
        )
    return found["product"].item() if len(found) else text


def _described(published: Published, rows: pl.DataFrame) -> pl.DataFrame:
    workspace = published.workspace
    return with_descriptions(workspace, rows) if (workspace / DESCRIPTIONS).is_file() else rows


def _show_factors(table: pl.DataFrame, rows: pl.DataFrame) -> None:
    """Put the periods across, and leave out the parts that do nothing."""
    shown = table.filter(pl.col("date").is_in(rows["date"].head(SHOWN_PERIODS).implode()))
    shown = shown.filter(
        ((pl.col("factor") - 1).abs() >= 0.005).any().over("part") | (pl.col("part") == "baseline")
    )
    ends = {"= forecast": "forecast", "low (95%)": "lower_95", "high (95%)": "upper_95"}
    sums = (
        rows.head(SHOWN_PERIODS)
        .select("date", **ends)
        .unpivot(index="date", variable_name="part", value_name="factor")
    )
    named = pl.when(pl.col("part") == "baseline").then("part").otherwise("x " + pl.col("part"))
    both = pl.concat([shown.select("date", named, "factor"), sums])
    show_table(both.pivot("date", index="part", values="factor"), results)
    if len(rows) > SHOWN_PERIODS:
        messages.print(
            f"These are {SHOWN_PERIODS} of {len(rows)} periods. For all, give --output FILE."
        )


def order_stock(
    root: Path,
    path: Path,
    service: float,
    review_days: float,
    answers: Answers,
    output: Path | None,
) -> None:
    orders.check_policy(service, review_days)
    published = Published.open(root)
    check_output(output, [path, *published.inputs])
    stock, notes = answered(partial(_stock, published, path), answers)
    for note in notes:
        show_notice(note)
    fitted, demand = published.forecaster.fitted, _demand(published, stock)
    try:
        table = orders.orders(fitted, demand, stock, service, review_days)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    unknown = table.filter(pl.col("order").is_null())
    about = (
        f"{path}: {len(unknown):,} line(s) have no forecast, since that store has not sold "
        f"that product:\n{_listed(unknown)}\nCompare their ids with the sales, zeros in front "
        "included, or give them a like adjustment."
    )
    if len(unknown) == len(table):
        raise InputError(about)
    hand_over(_described(published, table.drop("line")), output)
    if len(unknown):
        show_notice(f"{about} Their orders are left empty.")
    if len(idle := table.filter(demand=0).join(demand, SERIES, "anti")):
        show_notice(
            f"{len(idle):,} item(s) seem gone or out of season, and need no order:\n{_listed(idle)}"
        )
    if failed := len(
        demand.filter(pl.any_horizontal(False, pl.col("^failed_test$")))[list(SERIES)].unique()
    ):
        show_notice(
            f"{failed:,} item(s) have a kind of forecast that failed its test. Check their orders."
        )
    end = fitted.calendar.days_in(published.manifest.origin)[-1]
    messages.print(
        f"\nOrder {table['order'].sum():,.0f} units of {(table['order'] > 0).sum():,} item(s), for "
        f"{service:g}% service. Demand is that of the lead time and {review_days:g} more "
        f"day(s) after {end}."
    )


def _stock(published: Published, path: Path, answers: Answers) -> tuple[pl.DataFrame, list[str]]:
    """The columns and conventions in `answers` are those of the list, and not of the sales."""
    reading = {name: each for name, each in answers.items() if name.startswith("reading.")}
    named, lead_days = columns_in(answers), answers.get("lead_days")
    usable = {*reading, "lead_days", "repeats", *(f"columns.{role}" for role in STOCK_ROLES)}
    if unusable := answers.keys() - usable:
        raise InputError(f"{min(unusable)} has no bearing on a stock list. Leave it out.")
    settings = published.as_now.updated(reading={"sheet": None}).with_values(reading)
    known = {mode: published.forecaster.fitted.mode(mode).members for mode in SERIES}
    days = None if lead_days is None else float(lead_days)
    return read_stock(path, settings, known, named, days, answers.get("repeats"))


def _listed(rows: pl.DataFrame) -> str:
    return list_rows(rows["line", *SERIES].head(5))


def _with_ids(published: Published, rows: pl.DataFrame) -> pl.DataFrame:
    """Spell ids as the sales do. The store goes without saying where there is just one."""
    fitted = published.forecaster.fitted
    if "store" not in rows.columns:
        if len(stores := fitted.mode("store").members) > 1:
            raise InputError(
                f"The sales have {len(stores):,} stores, such as {stores[0]}. Give --store."
            )
        rows = rows.select(pl.lit(stores[0]).alias("store"), pl.all())
    rows, notices = respelled(rows, fitted.spellings)
    for notice in notices:
        show_notice(notice)
    return rows


def _demand(published: Published, items: pl.DataFrame) -> pl.DataFrame:
    rows = pl.scan_parquet(published.file(DEMAND.path), glob=False)
    rows = rows.filter(pl.col(mode).is_in(items[mode].unique().implode()) for mode in SERIES)
    return rows.collect().join(items, SERIES, "semi", maintain_order="left")
