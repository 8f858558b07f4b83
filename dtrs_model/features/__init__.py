"""What a model is told of a row: its codes, prices, drivers, holidays and exposure.

There are two ways in. `coding.py` turns the sales into a `History` to fit, and `encoding.py` turns
a plan into `Rows` to forecast, under the same codes. Start with either. Both use:

- `covariates.py`: drivers as numbers or codes, and the place where all covariates come together.
- `prices.py`: the regular price, and the cut from it. `price_levels.py` has that of a whole shelf.
- `costs.py` and `attributes.py`: what a unit costs, and what describes a store or a product.
- `holidays.py`: the periods at and around a region's holidays.
- `exposures.py`: the weeks that an offer runs, where a plan does not say.

`deals.py` tells which past rows had a deal, and `activity.py` whether an item is still on sale.
"""
