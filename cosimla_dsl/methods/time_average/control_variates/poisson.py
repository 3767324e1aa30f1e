"""Solves Poisson's equation within a basis, by Galerkin's method on a sample of states.

With F a step's reward, T its time and D = (P − I)φ, the weights θ of h solve E[(φ − Eφ)(F + Dθ)] = 0. Eφ is taken
over time, so that the unknown mean of the reward drops out.
"""

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.methods.bases.basis import Observer, ProductBasis

# A combination of functions with less than this share of the largest variance is constant, but for rounding.
_DEPENDENT_VARIANCE = 1e-11
RANK_TOLERANCE = 1e-10  # of the largest singular value in least squares: no sample resolves a smaller one
_FEWEST_CARRIERS = 4.0  # a function that rests on fewer states, in effect, would get a wild weight


class Galerkin:
    """Galerkin's equations for one basis, as means over a sample of states.

    Matrices are by function, and then by function or by column of the sums.
    """

    def __init__(self, basis: ProductBasis, states: Ints) -> None:
        size, observer = len(basis), Observer(basis)
        products = np.zeros((size + 1, 2 * size + basis.program.layout.sum_count))
        squares, fourths = np.zeros((2, size))
        for seen in observer.in_chunks(states):
            tests = np.column_stack([np.ones(len(seen.sums)), seen.values])
            products += tests.T @ np.column_stack([seen.values * seen.sums[:, [TIME_COLUMN]], seen.drifts, seen.sums])
            squared = seen.values**2
            squares += squared.sum(axis=0)
            fourths += np.einsum("sk,sk->k", squared, squared)
        products /= len(states)

        self.step_sums = products[0, 2 * size :]
        self.means = products[0, :size] / self.step_sums[TIME_COLUMN]
        centred = products[1:] - np.outer(self.means, products[0])
        self.covariance = centred[:, :size] / self.step_sums[TIME_COLUMN]
        self.with_drifts, self._with_sums = centred[:, size : 2 * size], centred[:, 2 * size :]
        self._usable = np.isfinite(products).all() & (squares**2 > _FEWEST_CARRIERS * fourths)

    def weights(self, size: int, columns: Ints) -> Floats:
        """Return θ by column and function, for the rewards in these columns. Only the first `size` functions count."""
        weights, used = np.zeros((len(columns), len(self.means))), np.flatnonzero(self._usable[:size])
        if len(used):
            # Functions may depend on each other, as under a conserved sum. So go over to uncorrelated ones.
            variances, directions = np.linalg.eigh(self.covariance[np.ix_(used, used)])
            kept = variances > _DEPENDENT_VARIANCE * max(variances.max(), 1.0)
            whitening = directions[:, kept] / np.sqrt(variances[kept])
            matrix = whitening.T @ self.with_drifts[np.ix_(used, used)] @ whitening
            rewards = whitening.T @ self._with_sums[np.ix_(used, columns)]
            weights[:, used] = -(whitening @ np.linalg.lstsq(matrix, rewards, rcond=RANK_TOLERANCE)[0]).T
        return weights
