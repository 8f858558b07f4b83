"""Which products a store, or a customer in its place, should add.

Start with `recommendations.py`, which lists and ranks. All else works from the months in which each
item sold, which every model file has. So nothing here is fitted until somebody asks.

    purchases.py      those months, and which products are on sale and in season
    signals.py        what speaks for a product in a store: implicit DTRS, EASE, trends
    neighbours.py     EASE, and the purchases of like stores
    affinity.py       how much each signal counts, learnt at past origins, and the backtest
    hazards.py        the regression behind that
    sale_chances.py   how often a product would sell at all, once the store has it
    units.py          the units that it would sell
"""
