"""The linear algebra of a Markov chain's costs."""

from scipy.sparse import eye_array, sparray
from scipy.sparse.linalg import SuperLU, splu


def factorised(chances: sparray) -> SuperLU:
    """The factors of I − P, for a chain's matrix P.

    That is diagonally dominant, and so needs no pivoting. Where the chain drifts one way, pivots
    would undo the ordering, and fill the factors twenty times over.
    """
    matrix = (eye_array(chances.shape[0]) - chances).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
