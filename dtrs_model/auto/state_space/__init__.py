"""The structural time series model behind the dynamic effects, for many series at once.

series.py        The series, as the filter takes them.
dynamics.py      The model's equation and variances, and their estimation.
kalman.py        Innovations, likelihoods and smoothing.
filter.py        The Kalman filter of one series, which those three call.
cycles.py        The day of the week and the time of the month, which are taken out first.
trading_days.py  The effect of a month's fifth Friday, say, which is taken out too.
"""
