"""From the errors of single forecasts to intervals, quantiles and sums.

- `levels.py`: interval levels and quantiles, and the names of their columns.
- `correlation.py`: how the errors of different rows and periods correlate. Start here.
- `quantiles.py`: a distribution as a table of its quantiles, and mixtures of those.
- `paths.py`: joint draws of an item's demand over time, and of several stores'.

A single row's interval is the model's business: see `auto/intervals.py` and `solver/sandwich.py`.
"""
