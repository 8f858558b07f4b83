"""What a planner asks of a fitted forecaster: totals, promotions, new listings, and its parts."""
