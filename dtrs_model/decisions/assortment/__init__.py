"""Which products a store should add.

Start with `recommendations.py`, which chooses the candidates and ranks them. `sale_chances.py`
estimates how often each would sell at all.
"""
