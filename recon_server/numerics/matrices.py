"""NumPy's dense linear algebra for sizes that a client chooses, in pieces between which a job can be stopped.

SciPy's is not used, since it holds the GIL.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from recon_server.runtime.threads import chunks, parallel_map
from recon_server.runtime.workers import in_child_process

_PIECE = 1 << 29  # multiplications: about a tenth of a second
_FEWEST_ROWS = 128  # with fewer in a piece, BLAS spends its time packing the other factor
_EIGH_COST = 8  # in products of two such matrices
_LONGEST_CALL = 12 * _PIECE


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`. `left` may be a stack of matrices, and then `right` may be as deep a stack."""
    if (work := left.size * right.shape[-1]) <= _PIECE:
        return left @ right
    result = np.empty((*left.shape[:-1], right.shape[-1]), np.result_type(left, right))

    def layer(index: int) -> None:
        result[index] = product(left[index], right[index] if right.ndim > 2 else right)

    if left.ndim > 2:
        parallel_map(layer, range(len(left)))
    else:
        pieces = chunks(len(left), min(work // _PIECE, len(left) // _FEWEST_ROWS))
        parallel_map(lambda rows: np.matmul(left[rows], right, out=result[rows]), pieces)
    return result


def eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending eigenvalues and the eigenvectors of Hermitian (..., n, n)."""
    work = _EIGH_COST * matrices.size * matrices.shape[-1]
    if matrices.ndim == 2 or work <= _PIECE:
        return _whole(np.linalg.eigh, work, matrices)
    values, vectors = zip(*parallel_map(eigh, matrices), strict=True)
    return np.stack(values), np.stack(vectors)


def eigvalsh(matrix: np.ndarray) -> np.ndarray:
    return _whole(np.linalg.eigvalsh, 2 * len(matrix) ** 3, matrix)


def solve(matrix: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    return _whole(np.linalg.solve, len(matrix) * (matrix.size + right_sides.size), matrix, right_sides)


def _whole(function: Callable[..., Any], work: int, *arrays: np.ndarray) -> Any:
    """For a call that cannot be split."""
    return function(*arrays) if work < _LONGEST_CALL else in_child_process(function, *arrays)
