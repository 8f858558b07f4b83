"""The regression of sales on prices, drivers and holidays, which `parts/slope_fits.py` runs.

regressors.py  The columns that each covariate gives.
windows.py     The fixed effects that keep trends out, and the sums of least squares.
hierarchy.py   Coefficients that series share with their product and category.
events.py      Holidays, and other covariates of which a row has one value out of many.
"""
