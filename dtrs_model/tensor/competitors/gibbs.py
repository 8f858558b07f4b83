"""The Gibbs sampler of BPTF. All priors have their usual constants: W0 = I, v0 = r and b0 = 1."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.tensor.competitors.cp import Tensor


@dataclass(frozen=True)
class Prior:
    """The (r,) mean and (r, r) precision of a mode's factors, or of time's start and steps."""

    mean: Floats
    precision: Floats


@dataclass(frozen=True)
class Draw:
    """One state of the chain. Time is the last mode, and `noise` the variance of the errors."""

    factors: list[Floats]
    priors: list[Prior]
    noise: float


def sweep(tensor: Tensor, factors: list[Floats], random: np.random.Generator) -> Draw:
    """Draw the noise, then each mode's prior and factors, each given all else."""
    factors, priors, sums = list(factors), [], tensor.squares(factors)
    precision = random.gamma((1 + tensor.rows) / 2, 2 / (1 + sums.error))
    for mode, current in enumerate(factors):
        sums = tensor.squares(factors) if mode else sums
        grams = precision * _symmetric(sums.grams[mode], current.shape[1])
        pulls = precision * sums.gradients[mode] + np.einsum("nij,nj->ni", grams, current)
        if mode < len(factors) - 1:
            prior = draw_prior(current, random)
            pulls += prior.precision @ prior.mean
            factors[mode] = draw_normal(grams + prior.precision, pulls, random)
        else:
            prior = draw_walk_prior(current, random)
            factors[mode] = draw_walk(current, prior, grams, pulls, random)
        priors.append(prior)
    return Draw(factors, priors, 1 / precision)


def draw_prior(factors: Floats, random: np.random.Generator) -> Prior:
    count, mean = len(factors), factors.mean(axis=0)
    scatter = (factors - mean).T @ (factors - mean) + count / (count + 1) * np.outer(mean, mean)
    return _normal_wishart(count * mean / (count + 1), count + 1, scatter, count, random)


def draw_walk_prior(factors: Floats, random: np.random.Generator) -> Prior:
    """The walk's start has a prior mean of ones."""
    steps, first = np.diff(factors, axis=0), factors[0]
    scatter = steps.T @ steps + np.outer(first - 1, first - 1) / 2
    return _normal_wishart((1 + first) / 2, 2, scatter, len(factors), random)


def draw_walk(
    current: Floats, prior: Prior, grams: Floats, pulls: Floats, random: np.random.Generator
) -> Floats:
    """Draw each period's factors in turn, given its rows and its neighbours."""
    walk = np.vstack([prior.mean, current])
    for n in range(1, len(walk)):
        near = walk[n - 1 : n + 2 : 2]
        precision = grams[n - 1] + len(near) * prior.precision
        walk[n] = draw_normal(precision, pulls[n - 1] + prior.precision @ near.sum(axis=0), random)
    return walk[1:]


def draw_normal(precision: Floats, pull: Floats, random: np.random.Generator) -> Floats:
    """Draw from N(inv(P) h, inv(P)), for (..., r, r) precisions P and (..., r) pulls h."""
    noise = np.linalg.cholesky(precision) @ random.normal(size=(*pull.shape, 1))
    return np.linalg.solve(precision, pull[..., None] + noise)[..., 0]


def _normal_wishart(
    centre: Floats, weight: float, scatter: Floats, count: int, random: np.random.Generator
) -> Prior:
    rank = len(centre)
    root = np.linalg.cholesky(np.linalg.inv(np.eye(rank) + scatter))
    vectors = root @ random.normal(size=(rank, rank + count))
    precision = vectors @ vectors.T
    return Prior(draw_normal(weight * precision, weight * precision @ centre, random), precision)


def _symmetric(triangles: Floats, rank: int) -> Floats:
    place, (i, j) = np.empty((rank, rank), dtype=int), np.tril_indices(rank)
    place[i, j] = place[j, i] = np.arange(len(i))
    return triangles[:, place]
