"""The tables of the budget, promotions, prices and ranges. Start with `effects`, the shortest.

budget            All that will sell, by category and quarter.
effects           Price elasticities, and the lift of each driver and holiday.
past_promotions   What each deal that ran was worth.
promotions        Each item's promotions, ranked by what it would sell.
recommendations   The products that each store is likeliest to take.
"""
