"""The `auto` preset: the tensor model, with the additions that real sales need.

This is the map of the code. docs/model/auto.md describes the model for its users.

The forecast
------------
A *row* is one product in one store, under one promotion, in one period. A *series* is a store's
product, which users know as an *item*. A row's forecast is its mean units, given that its promotion
runs, and is a product of *parts*::

    shared = exposure * drivers * rivals * off-seasons * baseline * promotions * peaks
             * shared dynamics

    forecast = chance of being on sale * recurring deals * running deals * reconciliation * (
          share[factors]  * shared * tensor factors   * local correction
        + share[products] * shared * product dynamics * local correction
        + share[plain]    * shared                    * local correction
        + share[trees]    * boosted trees
    )

Each line of the sum is a *submodel*. The trees are left out of small and of very large panels, and
of monthly sales without covariates. A new store or product is a *cold start*: it keeps the shared
parts that need no history, and takes its size from its peers. `AutoModel.forecasts` in model.py
multiplies the parts, and `Auto.predict` in forecasting/presets/auto.py blends the submodels.

`Forecaster.predict` returns those rows. `Forecaster.demand` sums an item's rows in a period, each
weighted by the chance that it runs (decisions/demand/demand.py)::

    demand = sum(weight * forecast)

The fit
-------
`fit_model` in fitting.py runs these steps. Some clean the history. The others fit the ratio of the
units to what the steps before them expect, and multiply that expectation by what they find::

     1  outliers          cleaning/outliers.py      drop mistyped figures and large returns
     2  stock-outs        cleaning/stock_outs.py    scale up or drop what `in_stock` reports
     3  drivers           parts/driver_fits.py      regress on prices, drivers and holidays
                          parts/rival_fits.py       with what deals take from other products
                          parts/holiday_windows.py  the run-up to a holiday, and what follows it
                          parts/usual_effects.py    their usual effects, for rows without a plan
                          parts/recurring_deals.py  how those effects change through the year
                          parts/running_deals.py    what deals under way add until they end
     4  off-seasons       parts/off_seasons.py      the months in which a series never sells
     5  zero runs         cleaning/zero_runs.py     drop runs of zeros that are no chance
     6  spikes            cleaning/spikes.py        cut peaks that came only once
     7  baseline          parts/baseline.py         a rate, static effects, and a launch curve
     8  promotions        parts/promotions.py       their effects by product, store and series
     9  peaks             parts/peaks.py            the sharp part of the season, if it recurs
    10  shared dynamics   parts/dynamic_fits.py     trend and season: overall, by category, by store
    11  the submodels     parts/factors.py          the DTRS tensor term
                          parts/dynamic_fits.py     trend and season of each product
                          parts/dynamic_fits.py     the local correction: those of each series
                          parts/pairings.py         in its place, for a series that has never sold
                          parts/trees.py            LightGBM on smoothed levels
    12  cold starts       cold_starts.py            the size of a newcomer's peers
    13  availability      parts/availability.py     the chance that a series that stopped comes back

A large panel gets one such model for each block of products (blocks.py). Which rows are
forecast when there is no plan is decided outside the model, in forecasting/offers.py. Their sum is
then drawn toward last year's total, by the *reconciliation* (forecasting/reconciliation.py).

The interval
------------
Tuning runs that whole fit at a few past origins, and forecasts what followed (validation.py). Those
forecasts decide the shares (blend.py). The blend's errors then give every quantile (intervals.py)::

    error       = sqrt(units) - sqrt(forecast)
    quantile(p) = max(sqrt(forecast) + size * shape(p), 0) ** 2

The size is the expected absolute error. It comes from a regression on the row's volume, its periods
ahead and its series' past errors. shape(p) is the empirical quantile of error / size. A quantile is
then averaged with its series' own (series_deciles.py), and held near the most that the series has
ever sold (support.py). The 80% interval runs from quantile(0.1) to quantile(0.9), and is widened if
it would not hold the forecast.

That is a row's interval. An item's demand mixes those of its rows with its chance of selling
nothing (decisions/demand/distribution.py).

What the steps share
--------------------
::

    settings/      every constant of the fit, with its reason
    weights.py     how much a row counts
    shrinkage.py   credibility, and how the other kinds of shrinkage differ from it
    log_scale.py   the shifted logarithm in which ratios are modelled
    points.py      sales summed by group and period
    state_space/   the Kalman filter behind every "trend and season"
    yearly/        the tables of years behind the peaks and the holidays' windows
    regression/    the regression behind the drivers
    rivals/        the shelves and nests behind the rivals
    boosting/      the features of the trees

An inline literal of 1e-6 or less is a numerical guard, as against a division by zero.

Adding a part
-------------
Write the part and its step in a new file of parts/. `Part` and `Fit` are in parts/part.py, `Rows`
in panel/history.py, `stored` in storage/schema.py, and the array types in common/arrays.py. This
one learns a lift for December::

    @stored("december", "lift")  # Its name and its fields in a model file.
    @dataclass(frozen=True)
    class December(Part):
        lift: float

        name = "December"
        needs_history = False  # A new store or product gets it too.
        shown_as = "December"  # Its heading in an explanation.

        def ratio(self, rows: Rows) -> Floats:
            return np.where(is_december(rows), self.lift, 1.0)

    def is_december(rows: Rows) -> Bools:
        # January is 0. A week or a day goes to the month of its middle.
        return np.round(rows.calendar.in_months(rows.period)) % 12 == 11

    def fit_december(fit: Fit) -> Fit:
        chosen = is_december(fit.history)
        sold = fit.history.units[chosen].sum()
        expected = fit.expected[chosen].sum()
        return fit.times(December(float((sold + 1) / (expected + 1))))

Then list `"december": fit_december` in `SHARED_STEPS` of fitting.py, just before "peaks".
Forecasts, intervals, explanations and model files now include it. To see what it earns, compare a
run of benchmarks/holdouts.py with one that has `--without december`. If the part has constants,
give them a dataclass in settings/ and a field in `AutoSettings`, and read them from `fit.settings`.
"""
