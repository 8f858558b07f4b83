"""How much to order.

Start with `orders.py`, which has the order-up-to policy and its formulas. `stock.py` reads and
checks the stock that it starts from.
"""
