"""What a planner reads. Start with `overview` for the future, and `demand_accuracy` for the past.

    demand_accuracy     Published demand against the sales that followed, by item.
    forecast_accuracy   Each earlier set's forecasts against those sales, by period.
    exceptions          The items that need a look.
    overview            The figures that the terminal, the workbook and the report share.
    workbook            Gathers the workbook's tables.
    reporting           Gathers the report's, and `exploring` those of its view that drills down.

The package `report` lays out the last two.
"""
