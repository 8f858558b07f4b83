"""Demand: one forecast for each item and period, with plans and adjustments.

A model forecasts an offer's units given that it runs. Start with `demand.py`, which turns such
rows into demand in five steps:

1. `overlay.py` lays the plan over business as usual, and `chances.py` weighs each planned row.
2. The model forecasts those rows.
3. `likes.py` copies forecasts to the products and stores that a planner says are like others.
4. `adjusting.py` applies the planner's adjustments, which `adjustments.py` has read.
5. `distribution.py` gives each item and period its median, bounds and standard deviation.

Beside those:

- `totals.py` sums forecasts over groups, with intervals, and `charts.py` draws them.
- `explanations.py` shows demand as a baseline times factors.
- `history.py` applies the adjustments that change the sales before a fit.
- `margins.py` fills in unknown margins, for sums that cannot do without them.
- `set_aside.py` lists the sales that were not taken as demand.
"""
