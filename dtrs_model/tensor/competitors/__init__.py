"""The methods that the paper compares DTRS with. Both take time as one more mode of a CP tensor.

bptf.py, gibbs.py   Bayesian probabilistic tensor factorisation, and its sampler
rem.py              the recommendation engine of multilayers
cp.py               the normal equations and the start that they share
"""
