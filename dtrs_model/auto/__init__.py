"""The `auto` preset: the tensor model with the additions that real sales need.

See docs/model/auto.md.
"""
