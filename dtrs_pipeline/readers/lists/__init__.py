"""The lists beside the sales: plans, stock, adjustments, prices and lookups."""
