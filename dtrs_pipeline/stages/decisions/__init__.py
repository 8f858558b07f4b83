"""The tables of promotions and prices. Start with `effects`, the shorter.

effects      Price elasticities, and the lift of each driver and holiday.
promotions   Each item's promotions, ranked by what it would sell.
"""
