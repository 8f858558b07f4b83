"""The solver of DTRS: integer codes and floats in, factors out. It knows nothing of tables.

Equation and section numbers are those of Zhang, Bi, Tang and Qu (2021), "the paper".

The objective
-------------
For a cell with one member from each of d modes, the prediction at time t is

    yhat(t) = sum_j h_j(t) p1_j ... pd_j  +  g(t) q1 ... qd                            (2)

with splines h_j(t) = alpha_j' B(t) and g(t) = beta' A(t). With e = y - yhat, the solver minimises

    L = sum over cells of e' inv(Sigma) e  +  lambda (|P|^2 + |q|^2 + |alpha|^2 + |beta|^2)   (3)

The prediction is linear in each *block* of parameters: one mode's P or q, alpha, or beta. So with
the other blocks fixed, (3) is a ridge regression, equations (4) to (7). For a block theta with
design matrix X, the step to its minimiser, and the fall in L that this brings, are

    step = inv(X' inv(Sigma) X + lambda I) (X' inv(Sigma) e - lambda theta)
    gain = step' (X' inv(Sigma) e - lambda theta)

The steps of a fit
------------------
`fit.solve` takes the first five, and is the place to begin reading.

    1. Start from the data                start.py, spectral.py, unfoldings.py   not in the paper
    2. Come near a good minimum           quasi_newton.py, local_minima.py       not in the paper
    3. Run MBI with independent errors    mbi.py                                 section 3.3
    4. Estimate Sigma from its residuals  covariance.py                          section 3.1
    5. Run MBI with that Sigma            mbi.py                                 section 3.3
    6. Estimate Cov(alpha, beta)          sandwich.py                            section 4

What they stand on
------------------
    terms.py          the parameters of equation (2)
    splines.py        the bases B(t) and A(t)
    objective.py      the loss, and the normal equations of all blocks from one pass over the data
    ridge.py          the many small systems of equations (4) and (5)
    cells.py          the observations, sorted by cell
    shards.py         the cells divided between threads or workers
    kernels.py        the compiled loops of the pass
    exchangeable.py   what exchangeable errors add to the pass

Implicit feedback
-----------------
Where only purchases are seen, absent cells count too. That is another objective, with its own fit:

    implicit.py           the objective, and alternating least squares
    implicit_kernels.py   its compiled loops

Words
-----
    member       the paper's subject i_k of a mode, such as one store
    cell         one member of every mode, (i_1, ..., i_d), followed through time
    row          one observation: a cell at one time
    period       the index of a time among the distinct training times
    slot         a period or, under AR-1 errors, a pair of periods (see `covariance.Whitening`)
    loadings     the paper's u: a cell's products of factors, p1_j ... pd_j and q1 ... qd
    trends       the paper's f(t): h_1(t) to h_r(t), and g(t)
    loss         the first sum in (3), without the penalty
    Gram matrix  X' inv(Sigma) X. A *triangle* is its lower triangle, flattened row by row.
    score        X' inv(Sigma) e, which is minus half the gradient of the loss

A tuning constant whose comment names no source was set by judgement. The comment says what it
trades off.
"""
