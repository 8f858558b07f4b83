"""The stages of the pipeline. Start with `graph.py`, which lists them in the order they run.

    data/        From source files to a checked panel, its labels, splits and adjustments.
    model/       Tuning, the test, and the fit that is published.
    forecasts/   The tables of forecasts, intervals, demand and totals.
    decisions/   The tables of the budget, promotions and prices.
    review/      What a planner reads: accuracy, exceptions, the workbook and the report.
    publishing   The last stage, which puts all outputs in place at once.
    due          Which stages a run must include.
    exports      Tables as CSV and xlsx.

A stage is a plain function and a `Stage` that declares what it reads and writes. The runner does
the rest: it skips the stage while it is current, and publishes its files only if its gates pass.

To add an output table, such as `best_sellers`, take three steps.

1. State its columns and rules in `data_contracts/best_sellers.yaml`::

    name: best_sellers
    meta:
      description: The ten products with the most demand.
      columns:
        product: {type: text, description: The product's id., sources: [demand.product]}
        forecast: {type: number, description: Its units., sources: [demand.forecast]}
    expectations:
      - type: expect_column_values_to_be_between
        kwargs: {column: forecast, min_value: 0}
        meta: {rule: Demand is never negative}

2. Write the stage in a module of its own, such as `review/best_sellers.py`::

    import polars as pl

    from dtrs_pipeline.runner.stage import Stage
    from dtrs_pipeline.runner.summary import Summary
    from dtrs_pipeline.runner.task import Task, table_of
    from dtrs_pipeline.stages.forecasts.demand import DEMAND
    from dtrs_pipeline.workspace.parquet import write_parquet

    def list_best_sellers(task: Task) -> Summary:
        demand = table_of(task.workspace, DEMAND)
        sums = demand.group_by("product").agg(pl.sum("forecast"))
        table = sums.sort("forecast", "product", descending=True).head(10)
        task.gate(table)
        write_parquet(table, task.draft())
        return Summary.of(table)

    BEST_SELLERS = Stage(
        name="best_sellers",
        inputs=(DEMAND,),
        contracts=("best_sellers",),
        path="staged/best_sellers.parquet",
        build=list_best_sellers,
        output="table",
    )

3. List `BEST_SELLERS` in `graph.py`, anywhere after its inputs.

It is then a Dagster asset with a check. It is published as `outputs/best_sellers.parquet`, in the
formats that the user asks for, and to any database. If it uses a setting, name that in `settings`.
If it needs the model, see `forecasts/set_aside.py`; if it is too large for memory, `runner.parts`.

The tests ask each stage for a case that breaks its gate, in `tests/pipeline/stages/test_gates.py`.
"""
