"""Limits far above real use, so that a mistyped setting is refused at once."""

MOST_HORIZON = 120
MOST_RANK = 100
