"""The two terms of equation (2), which have one form.

    yhat(t) = sum_j h_j(t) p1_j ... pd_j  +  g(t) q1 ... qd
              the individual term            the subgroup term

Each is a sum of components, and a component is a trend times one factor from every mode. The
individual term has r components, and factors for each member. The subgroup term has one component,
and a factor for each subgroup.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.storage.schema import stored

# The places of the two terms in `Terms`. An argument named `which` is one of these.
INDIVIDUAL = 0
SUBGROUP = 1
# Sales share a sign, so the first random component starts around 1 with this standard deviation,
# which leaves hardly any of its factors negative.
FIRST_COMPONENT_SD = 0.3


@stored("term", "factors", "coefficients")
@dataclass(frozen=True)
class Term:
    """The parameters of one term.

    Attributes:
        factors: For each mode, (members or subgroups, rank): P^k or q^(k).
        coefficients: (basis size, rank): alpha or beta.
    """

    factors: tuple[Floats, ...]
    coefficients: Floats

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1]

    @property
    def blocks(self) -> tuple[Floats, ...]:
        """What the solver updates one at a time: each mode's factors, then the coefficients."""
        return (*self.factors, self.coefficients)

    @property
    def squared_norm(self) -> float:
        """The sum of squares that lambda multiplies in equation (3)."""
        return sum(float(np.vdot(block, block)) for block in self.blocks)

    def loadings(self, index: Ints) -> Floats:
        """Multiply the factors that (cells, modes) `index` picks: the paper's u, (cells, rank)."""
        product = self.factors[0][index[:, 0]]
        for mode, factors in enumerate(self.factors[1:], start=1):
            product *= factors[index[:, mode]]
        return product

    def moved(self, block: int, step: Floats) -> "Term":
        """Return the term with `step` added to one block."""
        blocks = list(self.blocks)
        blocks[block] = blocks[block] + step
        return from_blocks(blocks)

    def extrapolated(self, earlier: "Term", step_size: float) -> "Term":
        """Return self + step_size * (self - earlier), balanced."""
        pairs = zip(self.blocks, earlier.blocks, strict=True)
        return from_blocks([now + step_size * (now - then) for now, then in pairs]).balanced()

    def balanced(self) -> "Term":
        """Rescale the blocks to the least ridge penalty, without changing any prediction.

        Block updates alone reach this only slowly, by trading scale back and forth.
        """
        scales = balancing_scales(self.blocks)
        return from_blocks([b * scale for b, scale in zip(self.blocks, scales, strict=True)])

    def ordered(self) -> "Term":
        """Sort components by the first row of the first mode, descending (after Proposition 1)."""
        order = np.argsort(-self.factors[0][0], kind="stable")
        return from_blocks([np.ascontiguousarray(block[:, order]) for block in self.blocks])


Terms = tuple[Term, Term]


def from_blocks(blocks: list[Floats]) -> Term:
    """Return the term that has these `Term.blocks`."""
    return Term(tuple(blocks[:-1]), blocks[-1])


def with_term(terms: Terms, which: int, term: Term) -> Terms:
    """Return `terms` with `term` in the place `which`."""
    return (term, terms[SUBGROUP]) if which == INDIVIDUAL else (terms[INDIVIDUAL], term)


def random_factors(members: int, rank: int, random: np.random.Generator) -> Floats:
    """Return (members, rank) standard normal factors, but with the first column around 1."""
    factors = random.normal(size=(members, rank))
    factors[:, 0] = 1 + FIRST_COMPONENT_SD * factors[:, 0]
    return factors


def random_term(sizes: list[int], basis: Floats, rank: int, random: np.random.Generator) -> Term:
    """Return random factors for modes of these `sizes`, with trends of zero."""
    factors = tuple(random_factors(size, rank, random) for size in sizes)
    return Term(factors, np.zeros((basis.shape[1], rank)))


def balancing_scales(blocks: Sequence[Floats]) -> Floats:
    """Return (blocks, r) multipliers that give a component the same norm in every block.

    That norm is the geometric mean of its norms. For a fixed product, equal norms have the least
    sum of squares. A component that is zero in some block is left as it is.
    """
    norms = np.array([np.linalg.norm(block, axis=0) for block in blocks])
    norms = np.where(norms.min(axis=0) > 0, norms, 1)
    return np.exp(np.log(norms).mean(axis=0)) / norms


def product_variance(
    means: list[Floats], covariances: dict[int, tuple[Floats | Bools, Floats]]
) -> Floats:
    """Return the (rows,) variance of sum_j x1_j ... xn_j, for independent random vectors x.

    It is the sum of m' C m over all non-empty subsets of the vectors. C is the elementwise product
    of the subset's covariances, and m that of the other vectors' means.

    Args:
        means: For each vector, its (rows, r) means.
        covariances: For those that are uncertain, by their place in `means`: a (rows,) multiplier
            and the (r, r) matrix that it multiplies.
    """
    uncertain = [n for n, (multiplier, _) in covariances.items() if multiplier.any()]
    variance = np.zeros(len(means[0]))
    for size in range(1, len(uncertain) + 1):
        for subset in combinations(uncertain, size):
            multipliers, matrices = zip(*(covariances[n] for n in subset), strict=True)
            other_means = [mean for n, mean in enumerate(means) if n not in subset]
            m = np.prod([np.ones_like(means[0]), *other_means], axis=0)
            quadratic_form = np.einsum("ij,ij->i", m @ np.prod(matrices, axis=0), m)
            variance += np.prod(multipliers, axis=0) * quadratic_form
    return variance


def design_rows(basis: Floats, loadings: Floats) -> Floats:
    """Return rows of the design matrix of one term's flattened coefficients: the paper's w.

    A row is the Kronecker product of B(t) and u. Shapes: (n, size) and (n, r) give (n, size * r).
    """
    return (basis[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
