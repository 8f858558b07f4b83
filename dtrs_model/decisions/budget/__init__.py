"""Budgets: demand and launches summed over groups and spans of time, with ranges and last year.

Start with `budget.py`. It adds up the sums by period of `sums.py`, and those of `launches.py`.
"""
