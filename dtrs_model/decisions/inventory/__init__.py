"""How much to order."""
