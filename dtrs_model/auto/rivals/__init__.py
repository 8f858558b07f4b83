"""Rivals: what a deal takes from the products beside it. `parts/rivals.py` has the formula.

shelves.py    Each item's share of its shelf and its nest, and the sums over its rivals.
evidence.py   Whether products take from each other at all.
nests.py      Which of them are close rivals.
"""
