"""The structural time series model behind the dynamic effects, for many series at once.

series.py           The series, as the filter takes them.
groups.py           How they are made from a history's rows.
dynamics.py         The model's equation and variances, and their estimation.
cycles.py           The day of the week and the time of the month, which are taken out first.
trading_days.py     The effect of a month's fifth Friday, say, which is taken out too.
hyperparameters.py  All that is estimated once for a grouping.
smoothing.py        Each group's states under those, corrected to give a mean.
kalman.py           Innovations, likelihoods and smoothing, as compiled loops.
filter.py           The Kalman filter of one series, which those three call.
"""
