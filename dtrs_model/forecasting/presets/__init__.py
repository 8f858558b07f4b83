"""The models behind `Forecaster`. Start with `model.py`, the interface that each meets.

`auto.py` is the default, and `auto_fits.py` fits its blocks. `paper.py` is the published method.
"""
