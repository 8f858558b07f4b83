"""What promotions, prices and plans are worth. All of it is association in past sales.

- `ranking.py`: each promotion's lift, for each item. Start here.
- `plans.py`: two plans side by side.
- `effects.py`: price elasticities, and the lifts of drivers and holidays.
"""
