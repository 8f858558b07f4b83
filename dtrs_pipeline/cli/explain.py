"""`dtrs explain`: one item's published demand, as a baseline times factors."""

from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import list_rows
from dtrs_model.decisions.demand.explanations import explain, refuse_no_forecast
from dtrs_model.decisions.items import named_item
from dtrs_model.panel.spelling import known_spellings
from dtrs_pipeline.cli.display import cell_text, messages, results, show_notice, show_table
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published

# More columns than this would not fit a terminal.
SHOWN_PERIODS = 6
# A factor that is nearer to 1 than this is shown as 1.00, and says nothing.
LEAST_EFFECT = 0.005


def explain_item(root: Path, store: str | None, product: str, output: Path | None) -> None:
    """Show or write the table of `Forecaster.explain`, under the published plan and adjustments."""
    published = Published.open(root)
    check_output(output, published.inputs)
    fitted = published.forecaster.fitted
    item, notices = named_item(fitted, store, _product_id(published, product), "Give --{}.")
    for notice in notices:
        show_notice(notice)
    forecasts = published.demand_of(item)
    refuse_no_forecast(fitted, item, forecasts)
    factors = explain(published.demand(), forecasts)

    if output or not results.is_terminal:
        hand_over(factors, output)
    else:
        names = published.described(item).row(0, named=True)
        results.print(", ".join(f"{name} {value}" for name, value in names.items()), style="bold")
        _show_factors(factors, forecasts)
    first = forecasts.row(0, named=True)
    units, low, high = (cell_text(first[name]) for name in ("forecast", "lower_95", "upper_95"))
    messages.print(
        f"\n{units} units in {fitted.calendar.key(first['date'])}, and 19 times in 20 from {low} "
        f"to {high}. The baseline is the item's present level, and the factors multiply it. "
        "A promotion, price or driver that is not planned has its usual effect."
    )
    if first.get("failed_test"):
        show_notice("Forecasts of this kind failed their test. Do not rely on it.")


def _product_id(published: Published, text: str) -> str:
    """Return the id of the one product whose description holds `text`, if that is no id."""
    ids = published.forecaster.fitted.mode("product").ids
    if text in ids or known_spellings(pl.Series([text]), ids):
        return text
    products = published.described(ids.to_frame())
    if "description" not in products.columns:
        return text
    matches = products.filter(
        pl.col("description").str.to_lowercase().str.contains(text.lower(), literal=True)
    )
    if len(matches) > 1:
        raise InputError(
            f"{len(matches):,} products match {text!r}. Give one id:\n{list_rows(matches.head(10))}"
        )
    return matches["product"].item() if len(matches) else text


def _show_factors(factors: pl.DataFrame, forecasts: pl.DataFrame) -> None:
    """Put the periods across, and leave out the parts that do nothing."""
    first_periods = forecasts.head(SHOWN_PERIODS)
    is_baseline = pl.col("part") == "baseline"
    has_effect = ((pl.col("factor") - 1).abs() >= LEAST_EFFECT).any().over("part")
    label = pl.when(is_baseline).then("part").otherwise("x " + pl.col("part"))
    parts = (
        factors.filter(pl.col("date").is_in(first_periods["date"].implode()))
        .filter(is_baseline | has_effect)
        .select("date", label, "factor")
    )
    last_rows = {"= forecast": "forecast", "low (95%)": "lower_95", "high (95%)": "upper_95"}
    outcome = first_periods.select("date", **last_rows).unpivot(
        index="date", variable_name="part", value_name="factor"
    )
    show_table(pl.concat([parts, outcome]).pivot("date", index="part", values="factor"), results)
    if len(forecasts) > SHOWN_PERIODS:
        messages.print(
            f"These are {SHOWN_PERIODS} of {len(forecasts)} periods. For all, give --output FILE."
        )
