"""The tables of promotions and prices."""
