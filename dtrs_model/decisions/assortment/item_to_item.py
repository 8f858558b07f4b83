"""EASE, which scores a store's candidates straight from X, the (stores, products) purchases.

Factors keep a few broad tastes. This keeps narrow links too, as between a cup and its saucer.
"""

import numpy as np
from scipy import linalg, sparse

from dtrs_model.common.arrays import Floats, Ints


class ItemToItem:
    """EASE (Steck, 2019): each product's purchases, regressed on those of all other products.

    The scores are X B, where B has a diagonal of zeros and minimises |X - X B|^2 + ridge |B|^2.
    With P = inv(X'X + ridge I), that of a product i which a store has not had is -(X P)_i / P_ii.
    The work is on the smaller side of X.
    """

    def __init__(self, purchases: sparse.csr_array) -> None:
        """The ridge is the square of the largest singular value that noise would give X.

        On validation months of three real panels, half or twice that changed NDCG by under 4%.
        """
        stores, products = purchases.shape
        squares = float(purchases.data @ purchases.data)
        ridge = np.float32((np.sqrt(squares / stores) + np.sqrt(squares / products)) ** 2)
        self._purchases = purchases
        self._by_store = stores <= products
        if self._by_store:
            # X P = inv(X X' + ridge I) X, and ridge P_ii = 1 - x_i' (X P)_i.
            dense = purchases.toarray()
            solved = _inverse(dense @ dense.T, ridge) @ dense
            self._table = solved * (-ridge / (1 - np.einsum("ij,ij->j", dense, solved)))
        else:
            inverse = _inverse((purchases.T @ purchases).toarray(), ridge)
            self._table = inverse / -inverse.diagonal()

    def scores(self, stores: Ints) -> Floats:
        """Return (stores, products) scores. Those of pairs with a purchase mean nothing."""
        return self._table[stores] if self._by_store else self._purchases[stores] @ self._table


def _inverse(gram: Floats, ridge: np.float32) -> Floats:
    """Return inv(gram + ridge I), by Cholesky's method. It overwrites `gram`."""
    gram[np.diag_indices_from(gram)] += ridge
    factor = linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)
    upper, _ = linalg.lapack.spotri(factor, overwrite_c=True)
    return np.ascontiguousarray(upper + np.triu(upper, 1).T)
