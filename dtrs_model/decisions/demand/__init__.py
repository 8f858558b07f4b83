"""One forecast for each item and period, with plans and adjustments, its totals and its reasons."""
