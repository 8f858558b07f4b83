"""The models behind `Forecaster`. Start with `model.py`, the interface that each meets.

`auto.py` is the default. `auto_tuning.py` tunes it, and `auto_fits.py` fits its blocks. `paper.py`
is the published method.
"""
