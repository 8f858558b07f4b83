"""The tables of forecasts, demand and totals. Start with `set_aside`, the simplest stage.

forecasts   A row for each offer and period. `intervals` has their bounds.
demand      A row for each store, product and period, with the plan and the adjustments.
totals      Sums by market, category, store and product. `summing` makes and gates them.
set_aside   The history that the model did not take as demand.
planning    A user's plan, made ready for the model.
"""
