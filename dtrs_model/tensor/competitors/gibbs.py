"""The Gibbs sampler of BPTF (Xiong, Chen, Huang, Schneider and Carbonell, 2010).

The model, with x the elementwise product of a row's other factors, is

    y ~ N(u' x, 1 / tau)                 tau ~ Gamma(shape 1/2, rate 1/2)
    u ~ N(mu, inv(Lambda))               for each member of a mode
    w_t ~ N(w_(t-1), inv(Lambda))        for each period, with w_0 = mu

Every mode has its own mu and Lambda, under the normal-Wishart prior Lambda ~ Wishart(I, r) and
mu ~ N(mu_0, inv(Lambda)). mu_0 is zeros, but ones for time.

A normal with precision P and mean inv(P) h is given by P and its *information vector* h.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.solver.ridge import triangle_positions
from dtrs_model.tensor.competitors.cp import CPObjective


@dataclass(frozen=True)
class Prior:
    """The (r,) mean mu and (r, r) precision Lambda of a mode's factors, or of time's steps."""

    mean: Floats
    precision: Floats


@dataclass(frozen=True)
class Draw:
    """One state of the chain. Each mode has (members, r) `factors` and a prior, with time last."""

    factors: list[Floats]
    priors: list[Prior]
    noise_variance: float


def gibbs_sweep(objective: CPObjective, factors: list[Floats], random: np.random.Generator) -> Draw:
    """Draw tau, and then each mode's prior and factors, each given all else.

    A member's factors are normal, with P = Lambda + tau X'X and h = Lambda mu + tau X'y.
    """
    factors = list(factors)
    priors = []
    equations = objective.equations(factors)
    tau = random.gamma(shape=(1 + objective.rows) / 2, scale=2 / (1 + equations.loss))
    for mode, current in enumerate(factors):
        if mode > 0:
            equations = objective.equations(factors)
        grams = tau * equations.grams[mode][:, triangle_positions(current.shape[1])]
        # X'y = X'e + X'X u
        information = tau * equations.scores[mode] + np.einsum("nij,nj->ni", grams, current)
        if mode < len(factors) - 1:
            prior = draw_prior(current, random)
            information += prior.precision @ prior.mean
            factors[mode] = draw_normal(grams + prior.precision, information, random)
        else:
            prior = draw_walk_prior(current, random)
            factors[mode] = draw_walk(current, prior, grams, information, random)
        priors.append(prior)
    return Draw(factors, priors, 1 / tau)


def draw_prior(factors: Floats, random: np.random.Generator) -> Prior:
    """Draw mu and Lambda, given a mode's (members, r) `factors`."""
    count = len(factors)
    mean = factors.mean(axis=0)
    scatter = (factors - mean).T @ (factors - mean) + count / (count + 1) * np.outer(mean, mean)
    return _normal_wishart(count * mean / (count + 1), count + 1, scatter, count, random)


def draw_walk_prior(factors: Floats, random: np.random.Generator) -> Prior:
    """Draw mu and Lambda, given the (periods, r) `factors` of time. Only the first informs mu."""
    steps = np.diff(factors, axis=0)
    first = factors[0]
    scatter = steps.T @ steps + np.outer(first - 1, first - 1) / 2
    return _normal_wishart((1 + first) / 2, 2, scatter, len(factors), random)


def draw_walk(
    current: Floats, prior: Prior, grams: Floats, information: Floats, random: np.random.Generator
) -> Floats:
    """Draw the (periods, r) factors of time in turn, each given its rows and its neighbours.

    `grams` is (periods, r, r), tau X'X, and `information` is (periods, r), tau X'y. Each neighbour
    w adds Lambda to P, and Lambda w to h.
    """
    walk = np.vstack([prior.mean, current])
    for t in range(1, len(walk)):
        # The periods t - 1 and, unless t is the last, t + 1.
        neighbours = walk[t - 1 : t + 2 : 2]
        precision = grams[t - 1] + len(neighbours) * prior.precision
        h = information[t - 1] + prior.precision @ neighbours.sum(axis=0)
        walk[t] = draw_normal(precision, h, random)
    return walk[1:]


def draw_normal(precision: Floats, information: Floats, random: np.random.Generator) -> Floats:
    """Draw from N(inv(P) h, inv(P)), for (..., r, r) precisions P and (..., r) vectors h."""
    noise = np.linalg.cholesky(precision) @ random.normal(size=(*information.shape, 1))
    return np.linalg.solve(precision, information[..., None] + noise)[..., 0]


def _normal_wishart(
    centre: Floats, weight: float, scatter: Floats, count: int, random: np.random.Generator
) -> Prior:
    """Draw Lambda ~ Wishart(inv(I + scatter), r + count) and mu ~ N(centre, inv(weight Lambda))."""
    rank = len(centre)
    root = np.linalg.cholesky(np.linalg.inv(np.eye(rank) + scatter))
    vectors = root @ random.normal(size=(rank, rank + count))
    precision = vectors @ vectors.T
    return Prior(draw_normal(weight * precision, weight * precision @ centre, random), precision)
