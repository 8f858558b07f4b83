"""What in a history is not demand. Each step lists what it changes in `Fit.set_aside`.

The steps, in their order:

    outliers.py         Mistyped figures and large returns, which are left out.
    stock_outs.py       Periods that `in_stock` reports as short, which are scaled up or left out.
    zero_runs.py        Stock-outs, closures and the time before a launch, inferred from zeros.
    spikes.py           Peaks that came only once, which are cut down.

What they use:

    imputation.py       What a period that is left out would have sold.
    improbable_runs.py  The test that tells a run of zeros from chance.
    residuals.py        How far each point lies from its series' level and from its peers.
"""
