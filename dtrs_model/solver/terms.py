"""The two terms of the paper's equation (2), which have one form.

Each is a sum of components, and a component is a trend times one factor from every mode. The
individual term has r components, a factor per member, and trends h_j. The subgroup term has one
component, a factor per subgroup, and the trend g.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.storage.schema import stored

INDIVIDUAL, SUBGROUP = 0, 1


@stored("term", "factors", "coefficients")
@dataclass(frozen=True)
class Term:
    """The parameters of one term.

    Attributes:
        factors: Per mode, (members or subgroups, rank): P^k or q^(k).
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
        return sum(float(np.vdot(block, block)) for block in self.blocks)

    def loadings(self, index: Ints) -> Floats:
        """Multiply the factors that (cells, modes) `index` picks: the paper's u, (cells, rank)."""
        product = self.factors[0][index[:, 0]]
        for mode, factors in enumerate(self.factors[1:], start=1):
            product *= factors[index[:, mode]]
        return product

    def moved(self, block: int, step: Floats) -> "Term":
        blocks = list(self.blocks)
        blocks[block] = blocks[block] + step
        return from_blocks(blocks)

    def beyond(self, earlier: "Term", stride: float) -> "Term":
        """Go on by `stride` times the way from `earlier`."""
        pairs = zip(self.blocks, earlier.blocks, strict=True)
        return from_blocks([now + stride * (now - then) for now, then in pairs]).balanced()

    def balanced(self) -> "Term":
        """Return the term with the same predictions and the least ridge penalty.

        Each component's norm is spread evenly over the blocks. Block updates reach this only
        slowly, by trading scale back and forth.
        """
        scales = balancing_scales(self.blocks)
        return from_blocks([b * scale for b, scale in zip(self.blocks, scales, strict=True)])

    def ordered(self) -> "Term":
        """Sort components by the first row of the first mode, descending (paper, section 4)."""
        order = np.argsort(-self.factors[0][0], kind="stable")
        return from_blocks([np.ascontiguousarray(block[:, order]) for block in self.blocks])


Terms = tuple[Term, Term]


def from_blocks(blocks: list[Floats]) -> Term:
    return Term(tuple(blocks[:-1]), blocks[-1])


def random_factors(members: int, rank: int, random: np.random.Generator) -> Floats:
    factors = random.normal(size=(members, rank))
    # Sales share a sign, so the leading component starts near a common level.
    factors[:, 0] = 1 + 0.3 * factors[:, 0]
    return factors


def random_term(sizes: list[int], basis: Floats, rank: int, random: np.random.Generator) -> Term:
    """Return random factors for modes of these `sizes`, with trends of zero."""
    factors = tuple(random_factors(size, rank, random) for size in sizes)
    return Term(factors, np.zeros((basis.shape[1], rank)))


def balancing_scales(blocks: Sequence[Floats]) -> Floats:
    """Return (blocks, r) multipliers that give a component the same norm in every block."""
    norms = np.array([np.linalg.norm(block, axis=0) for block in blocks])
    safe = np.where(norms.min(axis=0) > 0, norms, 1)
    return np.exp(np.log(safe).mean(axis=0)) / safe


def product_variance(
    means: list[Floats], unknown: dict[int, tuple[Floats | Bools, Floats]]
) -> Floats:
    """Return the variance of sum_j x1_j ... xd_j, for independent vectors with (rows, r) `means`.

    `unknown` gives the covariance of some, by their place: a (rows,) multiple of an (r, r) matrix.
    """
    variance, present = np.zeros(len(means[0])), [n for n in unknown if unknown[n][0].any()]
    for chosen in (c for size in range(len(present)) for c in combinations(present, size + 1)):
        multiples, matrices = zip(*(unknown[n] for n in chosen), strict=True)
        rest = [mean for n, mean in enumerate(means) if n not in chosen]
        known = np.prod([np.ones_like(means[0]), *rest], axis=0)
        square = np.einsum("ij,ij->i", known @ np.prod(matrices, axis=0), known)
        variance += np.prod(multiples, axis=0) * square
    return variance


def design_rows(functions: Floats, loadings: Floats) -> Floats:
    """Multiply (n, size) by (n, r) into (n, size * r), the order of flattened coefficients."""
    return (functions[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)


def replaced(terms: Terms, which: int, term: Term) -> Terms:
    return (term, terms[SUBGROUP]) if which == INDIVIDUAL else (terms[INDIVIDUAL], term)
