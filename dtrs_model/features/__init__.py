"""What a model is told of a row: its codes, prices, drivers, holidays and exposure.

There are two ways in. `coding.py` turns the sales into a `History` to fit, and `encoding.py` turns
a plan into `Rows` to forecast, under the same codes. Start with either. Both use:

- `covariates.py`: drivers as numbers or codes, and the place where all covariates come together.
- `prices.py`: the regular price, and the cut from it.
- `holidays.py`: the periods at and around a region's holidays.
- `exposures.py`: the weeks that an offer runs, where a plan does not say.

`activity.py` has the chance that an item which has stopped selling is still on sale.
"""
