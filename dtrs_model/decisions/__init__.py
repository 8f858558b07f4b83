"""What a planner does with a fitted forecaster. Nothing here fits a model of sales.

- `demand/`: one forecast for each item and period, with plans and adjustments. Start here.
- `inventory/`: how much to order, from that demand.
- `budget/`: that demand by group and quarter, with launches and last year.
- `assortment/`: which products a store should add.
- `promotions/`: what promotions, prices and plans are worth.
- `items.py`: the ids that a user types, matched to those of the sales.

An *item* is a product in a store. An *offer* is an item under one promotion.
"""
