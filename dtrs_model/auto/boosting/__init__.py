"""The features of the boosted trees (`parts/trees.py`): what was known of a series at an origin.

A saved model's trees split on these, so a change to any feature needs a new model format.
"""
