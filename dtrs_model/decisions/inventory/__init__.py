"""How much to order, found by playing the stock forward on paths of demand.

Start with `orders.py`, which takes a table of stock to a table of orders through these:

- `stock.py` reads and checks the stock, the deliveries that are due, and the warehouses.
- `marginals.py` lays demand out as arrays, from which `uncertainty/paths.py` draws the paths.
- `shelf.py` plays one line's stock forward on them.
- `policies.py` finds the order that meets a service level, and `rollout.py` that which costs least.
"""
