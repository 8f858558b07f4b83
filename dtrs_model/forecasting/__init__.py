"""From checked sales to a fitted forecaster, and from a plan to forecasts, under either preset.

Users reach all this through `Forecaster`. Start with `fitting.py`.

**A fit**, after `panel/sales.py` has checked the table and summed it by period:

1. `settings.py` holds what the user chose, and `search.py` the candidates for `paper`.
2. `training.py` turns the sales into arrays of codes, with the prices, drivers and holidays of
   `features/`. A large panel goes to disk, in blocks of products.
3. `fitting.tune` holds out the last periods, and has the preset choose its settings on them. The
   `Tuning` of `tuning.py` keeps that choice, and the errors from which intervals are made.
   `outcomes.py` notes which kinds of forecast did badly.
4. `fitting.fit` has the preset fit all periods. `presets/model.py` says what a preset must do.
   `presets/auto.py` does it with `auto/`, and `presets/paper.py` with `tensor/`.
5. `fitting.py` then adds what both presets share: from `offer_fits.py`, the `Offers` that are
   likely to run, and from `track_record.py`, the months in which each sold.
   `deal_record.py` keeps the deals that ran. For budgets, `past_sales.py` keeps last year's sales,
   and `launch_shares.py` what new products had of them.
   `reconciliation.py` moves the offers' chances and the level toward a forecast of the total.
   `diagnostics.py` warns of drivers that give away the answer.
6. The result is the `FittedForecaster` of `fitted.py`, which is all that a model file holds.

`fitting.update` repeats steps 2, 4 and 5, from an earlier fit's codes and factors.

**A forecast:**

1. The rows are a plan, which `panel/sales.py` reads and `diagnostics.py` looks over. Without one,
   `FittedForecaster.usual_rows` lists the offers, each with the chance that it runs.
2. `FittedForecaster.predict` works out the plan's price terms, and deals its rows out to threads.
3. The preset's `predict` codes them with `features/encoding.py`, and gives each its mean, given
   that it runs, and its bounds.
4. `decisions/` weighs and sums those rows into demand, totals, orders and budgets.
"""
