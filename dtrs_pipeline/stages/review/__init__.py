"""What a planner reads. Start with `demand_accuracy`, on which all but one of the others draw.

    demand_accuracy     Published demand against the sales that followed, by item.
    forecast_accuracy   Each earlier set's forecasts against those sales, by period.
    exceptions          The items that need a look.
    workbook            Gathers the workbook's tables.
    reporting           Gathers the report's.

The package `report` lays out the last two.
"""
