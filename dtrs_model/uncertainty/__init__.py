"""From the errors of single forecasts to intervals, quantiles and sums.

- `levels.py`: interval levels and quantiles, and the names of their columns.
- `correlation.py`: how the errors of different rows and periods correlate. Start here.
- `quantiles.py`: the quantiles of demand that has a given mean and variance.

A single row's interval is the model's business: see `auto/intervals.py` and `solver/sandwich.py`.
"""
