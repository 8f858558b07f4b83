"""The multipliers that make up the `auto` model. `part.py` has what they share."""
