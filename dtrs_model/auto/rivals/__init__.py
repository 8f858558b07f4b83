"""Rivals: what a deal takes from the products beside it. `parts/rivals.py` has the formula.

deals.py      Which prices and drivers are deals, and their lifts.
shelves.py    Each item's share of its shelf and its nest, and the sums over its rivals.
search.py     Whether to fit rivals at all. It asks the next two.
evidence.py   How much products take from their shelves.
nests.py      Which of them are close rivals.
"""
