"""How good forecasts were.

- `backtest.py`: forecasts of the past, from rolling origins. Start here.
- `baselines.py`: the simple forecasts that a model has to beat.
- `abc_classes.py`: the items that make most of the sales, and those that make little.
- `scores.py`: RMSE, MAE, WAPE, bias and coverage.
- `methods.py`: which columns of a table are forecasts.
- `against.py`: a user's own past forecasts, matched to a backtest.
- `chance.py`: whether a lead is beyond chance.
- `review.py`: published demand against what then sold, and the items that need a look.
- `comparison.py`: the paper's four methods on one split.
"""
