"""How good forecasts were.

- `backtest.py`: forecasts of the past, from rolling origins. Start here.
- `baselines.py`: the simple forecasts that a model has to beat.
- `scores.py`: RMSE, MAE, WAPE, bias and coverage.
- `review.py`: published demand against what then sold, and the items that need a look.
- `comparison.py`: the paper's four methods on one split.
"""
