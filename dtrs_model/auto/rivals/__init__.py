"""Rivals: what a deal takes from the products beside it.

nested_logit.py  The formula. Start here.
shelves.py       Each item's share of its shelf and its nest, and the sums over its rivals.
evidence.py      How much products take from their shelves.
nests.py         Which of them are close rivals.

`parts/rival_search.py` asks the last two whether to fit rivals at all.
"""
