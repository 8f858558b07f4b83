"""Which products a store, or a customer in its place, should add.

Start with `recommendations.py`, which lists and ranks. All else works from the months in which each
item sold, which every model file has. So nothing here is fitted until somebody asks.

    purchases.py      those months, and which products are on sale and in season
    signals.py        what speaks for a product in a store: implicit DTRS, EASE, trends
    item_to_item.py   EASE
    origins.py        the signals at a past origin, what was then taken, and the backtest
    affinity.py       how much each signal counts, learnt at those origins
    adoption.py       the chance that a store takes a product, from its affinity
    store_features.py what tells how many products a store takes
    hazards.py        the regression behind affinity and adoption
    sale_chances.py   how often a product would sell at all, once the store has it
    units.py          the units that it would sell
"""
