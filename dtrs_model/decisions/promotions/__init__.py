"""What promotions, prices and plans are worth. All of it is association in past sales.

- `ranking.py`: each promotion's lift, for each item. Start here.
- `past.py`: what each deal that ran was worth, against the levels of `baselines.py`.
- `choice.py`: the best calendar among a planner's `options.py`. It names its own steps.
- `rivalry.py`: what those two ask of the model's rivals.
- `plans.py`: two plans side by side.
- `effects.py`: price elasticities, and the lifts of drivers and holidays.
"""
