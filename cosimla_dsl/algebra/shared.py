"""A sparse matrix whose memory others use too."""

from scipy.sparse import csr_array

from cosimla_dsl.arrays import Floats, Indices


class SharedMatrix(csr_array):  # type: ignore[misc]
    """A matrix of compressed rows that never reorders the arrays that it was made from.

    SciPy sorts the entries of each row in place before a comparison, `abs`, `max` and more. A solver that shares the
    arrays knows the moves by their places, and would then silently solve another chain.
    """

    data: Floats
    indices: Indices

    def sort_indices(self) -> None:
        """Sort the entries of each row, in new arrays."""
        if not self.has_sorted_indices:
            self.data, self.indices = self.data.copy(), self.indices.copy()
        super().sort_indices()
