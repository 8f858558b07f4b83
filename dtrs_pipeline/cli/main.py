"""The commands and their options. Each imports what it needs, so that all start quickly."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from dtrs_model import InputError
from dtrs_pipeline.cli.startup import spare_the_collector, tell_of_compiling

app = typer.Typer(
    help="Forecast retail sales, with intervals, for every store, product and promotion.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

DEFAULT_WORKSPACE = Path("dtrs_workspace")
Data = Annotated[
    str,
    typer.Argument(
        help="A table, a folder of tables or IRI extracts, an SQLite file, or postgresql://..."
    ),
]
Table = Annotated[str | None, typer.Option(metavar="NAME", help="The database's table of sales.")]
Query = Annotated[str | None, typer.Option(metavar="SQL", help="A SELECT that gives the sales.")]
WorkspaceOption = Annotated[Path, typer.Option(help="Where settings, tables and outputs are kept.")]
Config = Annotated[Path | None, typer.Option(help="A settings file, laid out like dtrs.toml.")]
Levels = Annotated[
    str | None, typer.Option(metavar="50,80,95", help="Interval levels, in percent.")
]
Quantiles = Annotated[
    str | None, typer.Option(metavar="0.1,0.5,0.9", help="Quantiles to add, as q10, q50, q90.")
]
Drivers = Annotated[
    str | None, typer.Option(metavar="A,B", help="Columns that are known ahead and move sales.")
]
Attributes = Annotated[
    str | None, typer.Option(metavar="A,B", help="Columns that describe a product or a store.")
]
PeriodOption = Annotated[
    Literal["month", "week", "day"] | None, typer.Option(help="The grain of the forecasts.")
]
Output = Annotated[Path | None, typer.Option(help="A .csv, .xlsx or .parquet file to write.")]
First = Annotated[str | None, typer.Option("--from", metavar="YYYY-MM", help="First month to use.")]
Last = Annotated[str | None, typer.Option("--to", metavar="YYYY-MM", help="Last month to use.")]
Horizon = Annotated[
    int | None,
    typer.Option(help="Periods ahead: the plan's reach, or a year of months, 13 weeks, 28 days."),
]
PresetOption = Annotated[
    Literal["auto", "paper"] | None, typer.Option(help="auto, or the method as published.")
]
Holidays = Annotated[
    str | None, typer.Option(metavar="US|DE-BW", help="The region whose holidays count.")
]
Formats = Annotated[
    str | None, typer.Option(metavar="csv,xlsx", help="Write the outputs like this too.")
]
Accept = Annotated[
    list[str] | None,
    typer.Option(metavar="GATE", help="Let a gate only warn, for this run. May be repeated."),
]
Verbose = Annotated[
    bool,
    typer.Option("--verbose", help="Show each stage, the rows behind each warning, and the test."),
]


def _column(role: str, more_help: str) -> Any:
    return typer.Option(metavar="COL", help=f"The column of the {role}.{more_help}")


DateColumn = Annotated[str | None, _column("date", "")]
UnitsColumn = Annotated[str | None, _column("units sold", ' With "", each line is one unit.')]
ProductColumn = Annotated[str | None, _column("product", ' With "", there is just one.')]
StoreColumn = Annotated[str | None, _column("store", ' With "", there is just one.')]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A setting of dtrs.toml, such as reading.date_order=day-first. May be repeated.",
    ),
]


def _print_version(asked: bool) -> None:
    if asked:
        from dtrs_pipeline.release import release

        typer.echo(f"dtrs {release()}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_print_version,
            is_eager=True,
            help="Print the version, and a digest of the code.",
        ),
    ] = False,
) -> None:
    """Take the options that belong to no command."""
    spare_the_collector()
    tell_of_compiling()


@app.command()
def demo(
    data: Annotated[
        Literal["iri", "complete-journey"],
        typer.Option(help="Synthetic IRI extracts, or real grocery sales from 84.51°."),
    ] = "iri",
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    verbose: Verbose = False,
) -> None:
    """Run the whole pipeline on sample data."""
    from dtrs_pipeline.cli.demo import run_demo

    with _user_errors():
        run_demo(data, workspace, verbose)


@app.command()
def run(
    data: Data,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    config: Config = None,
    table: Table = None,
    query: Query = None,
    date: DateColumn = None,
    units: UnitsColumn = None,
    product: ProductColumn = None,
    store: StoreColumn = None,
    values: Set = None,
    plan: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help='Promotions, prices and launches. Later runs keep it; "" ends it.'
        ),
    ] = None,
    adjustments: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help='A table of corrections. Later runs keep it; "" ends all.'
        ),
    ] = None,
    period: PeriodOption = None,
    horizon: Horizon = None,
    preset: PresetOption = None,
    levels: Levels = None,
    quantiles: Quantiles = None,
    drivers: Drivers = None,
    attributes: Attributes = None,
    holidays: Holidays = None,
    first: First = None,
    last: Last = None,
    formats: Formats = None,
    accept: Accept = None,
    retune: Annotated[
        bool, typer.Option("--retune", help="Tune and test afresh, even if that is not yet due.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Build the panel, tune and test the model, and publish forecasts and a report."""
    from dtrs_pipeline.cli.options import overrides_for, sales_in, settings_for
    from dtrs_pipeline.cli.run import run_pipeline

    with _user_errors():
        inputs = sales_in(data, table, query)
        # An empty text, which removes the plan or the adjustments, must not become a path.
        inputs |= {"plan": plan and Path(plan), "first_month": first, "last_month": last}
        inputs |= {"adjustments": adjustments and Path(adjustments)}
        options: dict[str, Any] = {"horizon": horizon, "preset": preset, "period": period}
        options |= {"holidays": holidays} | _lists(levels, quantiles, drivers, attributes)
        settings = settings_for(workspace, config, inputs, options, formats)
        run_pipeline(
            workspace,
            settings,
            keep_comments=config is None or config.resolve().parent == workspace.resolve(),
            overrides=overrides_for(settings, accept or [], retune),
            clear_adjustments=adjustments == "",
            answers=_answers(values, date=date, units=units, product=product, store=store),
            verbose=verbose,
        )


@app.command()
def backtest(
    data: Data,
    origins: Annotated[
        int | None,
        typer.Option(min=1, help="How many past dates to forecast from. Unset: up to 4, or yours."),
    ] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your own past forecasts, to compare with.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(help="An .html file for the page, or .csv, .xlsx or .parquet for the scores."),
    ] = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    config: Config = None,
    table: Table = None,
    query: Query = None,
    date: DateColumn = None,
    units: UnitsColumn = None,
    product: ProductColumn = None,
    store: StoreColumn = None,
    values: Set = None,
    period: PeriodOption = None,
    horizon: Horizon = None,
    preset: PresetOption = None,
    levels: Levels = None,
    quantiles: Quantiles = None,
    drivers: Drivers = None,
    attributes: Attributes = None,
    holidays: Holidays = None,
    first: First = None,
    last: Last = None,
    formats: Formats = None,
    accept: Accept = None,
    # These three are taken only so that the command line of a run works here too.
    plan: Annotated[str | None, typer.Option(hidden=True)] = None,
    adjustments: Annotated[str | None, typer.Option(hidden=True)] = None,
    retune: Annotated[bool, typer.Option("--retune", hidden=True)] = False,
) -> None:
    """Forecast your past sales, and compare with simple rules and your own forecasts."""
    from dtrs_pipeline.cli.backtest import run_backtest
    from dtrs_pipeline.cli.display import show_notice
    from dtrs_pipeline.cli.options import overrides_for, sales_in, settings_for

    with _user_errors():
        if plan or adjustments:
            show_notice("A backtest uses no --plan and no --adjustments, which know of later days.")
        inputs = sales_in(data, table, query) | {"first_month": first, "last_month": last}
        inputs |= {"plan": "", "adjustments": ""}
        options: dict[str, Any] = {"horizon": horizon, "preset": preset, "period": period}
        options |= {"holidays": holidays} | _lists(levels, quantiles, drivers, attributes)
        settings = settings_for(workspace, config, inputs, options, formats, will_be_saved=False)
        settings = settings.updated(**overrides_for(settings, accept or [], retune))
        answers = _answers(values, date=date, units=units, product=product, store=store)
        run_backtest(workspace, settings, answers, origins, against, output)


@app.command()
def predict(
    plan: Annotated[Path, typer.Argument(help="The rows to forecast.")],
    other: Annotated[Path | None, typer.Argument(help="A second plan, to compare with.")] = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    levels: Levels = None,
    quantiles: Quantiles = None,
    values: Set = None,
    output: Output = None,
) -> None:
    """Forecast a plan with the published model, or compare two plans."""
    from dtrs_pipeline.cli.predict import predict_plans

    with _user_errors():
        plans = [plan, other] if other else [plan]
        predict_plans(workspace, plans, _lists(levels, quantiles), _answers(values), output)


@app.command()
def choose_promotions(
    options: Annotated[Path, typer.Argument(help="The rows of a plan, each with its option.")],
    maximize: Annotated[
        Literal["margin", "revenue", "units"], typer.Option(help="What the deals should add to.")
    ] = "margin",
    max_per_period: Annotated[
        int | None, typer.Option(min=1, help="The most options that may run at once.")
    ] = None,
    by_option: Annotated[
        bool, typer.Option("--by-option", help="Give every option's gain, and not the chosen plan.")
    ] = False,
    values: Set = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    output: Output = None,
) -> None:
    """Choose the deals that add most, net of rivals and later periods."""
    from dtrs_pipeline.cli.choose import choose_among

    with _user_errors():
        answers = _answers(values)
        choose_among(workspace, options, maximize, max_per_period, answers, output, by_option)


@app.command()
def explain(
    product: Annotated[str, typer.Option(metavar="ID", help="The product.")],
    store: Annotated[str | None, typer.Option(metavar="ID", help="The store.")] = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    output: Output = None,
) -> None:
    """Show one item's forecast as its baseline times the factors that move it."""
    from dtrs_pipeline.cli.explain import explain_item

    with _user_errors():
        explain_item(workspace, store, product, output)


@app.command()
def budget(
    group_by: Annotated[
        str,
        typer.Option(metavar="A,B", help="Any of store, product, market and category."),
    ] = "",
    over: Annotated[
        Literal["period", "quarter", "horizon"], typer.Option(help="The span of each row.")
    ] = "quarter",
    levels: Levels = "80",
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    output: Output = None,
) -> None:
    """Forecast all that will sell, with launches, ranges and last year."""
    from dtrs_pipeline.cli.budget import show_budget

    with _user_errors():
        names = [name.strip().lower() for name in group_by.split(",") if name.strip()]
        show_budget(workspace, names, over, _lists(levels, None), output)


@app.command()
def order(
    stock: Annotated[Path, typer.Argument(help="A list of the units in stock, by item.")],
    lead_days: Annotated[
        float | None,
        typer.Option(min=0, help="The days that a delivery takes, where the list gives none."),
    ] = None,
    service: Annotated[
        float | None,
        typer.Option(
            help="The chance, in percent, of not running out between this delivery and the next. "
            "It is 95 unless the list has costs."
        ),
    ] = None,
    review_days: Annotated[float, typer.Option(help="The days from one order to the next.")] = 7,
    incoming: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Deliveries that are due, with their dates.")
    ] = None,
    warehouses: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Each warehouse, with its stores."),
    ] = None,
    product: Annotated[str | None, _column("product", "")] = None,
    store: Annotated[str | None, _column("store", "")] = None,
    repeats: Annotated[
        Literal["sum", "latest"] | None,
        typer.Option(help="Add up an item's lines, or take that of the latest date."),
    ] = None,
    on_hand: Annotated[str | None, _column("units in stock", "")] = None,
    values: Set = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    output: Output = None,
) -> None:
    """Work out how much of each item to order."""
    from dtrs_pipeline.cli.order import Lists, order_stock

    with _user_errors():
        answers = _answers(values, product=product, store=store, on_hand=on_hand)
        further = {"lead_days": lead_days, "repeats": repeats}
        answers |= {name: str(each) for name, each in further.items() if each is not None}
        lists = Lists(stock, incoming, warehouses)
        order_stock(workspace, lists, service, review_days, answers, output)


@app.command()
def recommend(
    store: Annotated[
        str | None, typer.Option(metavar="ID", help="The store or customer. Unset: every one.")
    ] = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    top: Annotated[int, typer.Option(min=1, help="How many products to list for each.")] = 10,
    by: Annotated[
        Literal["units", "revenue", "affinity"] | None,
        typer.Option(help="What it would sell or earn, or how soon the store will take it."),
    ] = None,
    prices: Annotated[
        Path | None, typer.Option(help="A table of product and price, to rank by revenue.")
    ] = None,
    output: Output = None,
) -> None:
    """List the products that a store does not carry yet, and would sell or take first."""
    from dtrs_pipeline.cli.recommend import recommend_products

    with _user_errors():
        recommend_products(workspace, store, top, by, prices, output)


@app.command()
def ui(
    data: Annotated[
        str | None, typer.Argument(help="The sales, as for run. Unset: those of the workspace.")
    ] = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    config: Config = None,
    table: Table = None,
    query: Query = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 3000,
) -> None:
    """Open a workspace in the Dagster UI, with its daemon. A new one needs no run first."""
    from dtrs_pipeline.cli.ui import prepare, serve

    with _user_errors():
        serve(prepare(workspace, data, config, table, query), port)


@app.command()
def inspect(
    data: Data,
    config: Config = None,
    table: Table = None,
    query: Query = None,
    date: DateColumn = None,
    units: UnitsColumn = None,
    product: ProductColumn = None,
    store: StoreColumn = None,
    values: Set = None,
    period: PeriodOption = None,
    drivers: Drivers = None,
    attributes: Attributes = None,
    rows: Annotated[bool, typer.Option("--rows", help="Print the panel as sorted CSV.")] = False,
) -> None:
    """Show how the data is read, without running anything."""
    from dtrs_pipeline.cli.inspect import inspect_data
    from dtrs_pipeline.cli.options import sales_in

    with _user_errors():
        chosen: dict[str, Any] = {"period": period, "horizon": None} if period else {}
        chosen |= _lists(None, None, drivers, attributes)
        answers = _answers(values, date=date, units=units, product=product, store=store)
        inspect_data(sales_in(data, table, query), config, chosen, answers, rows)


@app.command()
def sample_iri(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    size: Annotated[
        Literal["small", "paper"], typer.Option(help="paper writes about 11 GB.")
    ] = "small",
    scale: Annotated[float, typer.Option(help="The share of that size's products and rows.")] = 1,
) -> None:
    """Write synthetic sales extracts in the IRI layout."""
    from dtrs_pipeline.cli.demo import write_sample

    with _user_errors():
        write_sample(folder, size, scale)


@app.command("compile")
def compile_() -> None:
    """Compile the numerical code now, so that no first run has to wait for that."""
    from dtrs_pipeline.cli.compile import compile_kernels

    with _user_errors():
        compile_kernels()


def _answers(values: list[str] | None, **columns: str | None) -> dict[str, str]:
    """Return the `values` of --set and the named `columns`, by their settings' dotted names."""
    answers = {}
    for assignment in values or ():
        name, equals, value = assignment.partition("=")
        if not equals or "." not in name:
            raise InputError("Give --set as SECTION.NAME=VALUE, such as reading.decimal=,")
        answers[name.strip()] = value
    for role, column in columns.items():
        if column is not None:
            answers[f"columns.{role}"] = column
    return answers


def _lists(
    levels: str | None,
    quantiles: str | None,
    drivers: str | None = None,
    attributes: str | None = None,
) -> dict[str, Any]:
    """Return the settings that were given as lists. An empty text asks for none."""
    given = {
        "levels": levels or None,
        "quantiles": quantiles,
        "drivers": drivers,
        "attributes": attributes,
    }
    return {
        name: [item.strip() for item in text.split(",")] if text else []
        for name, text in given.items()
        if text is not None
    }


@contextmanager
def _user_errors() -> Iterator[None]:
    """Exit with status 2 and a message, not a traceback."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (InputError, OSError) as error:
        from dtrs_pipeline.cli.display import show_error

        show_error(str(error))
        raise typer.Exit(2) from None
