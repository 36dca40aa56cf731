"""Unwrapping a phase in space."""

import numpy as np
import scipy

from recon_server.runtime.workers import in_child_process

_MOST_PIXELS = 1 << 20  # the tree takes seconds for more, and holds the GIL for a quarter of that
_FAINT = 0.1  # of the bright pixels' magnitude


def unwrapped(phase: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """The phase plus whole turns, so that it is continuous and the bulk of the signal lies within ±π.

    It follows the spanning tree of the smallest steps between strong pixels, so that noise is reached last and cannot
    pass its errors on. Pixels of zero magnitude are left out, and each island between them is centred by itself.
    """
    angles, count = phase.ravel().astype(np.float64), phase.size
    strength = magnitude.ravel() / (np.percentile(magnitude, 99) or magnitude.max() or 1)
    first, second = _neighbours(magnitude > 0)
    steps = np.abs(wrapped(angles[first] - angles[second]))
    lengths = 1e-6 + steps + _FAINT / np.minimum(strength[first], strength[second])
    # One more node joins the islands. Its edges are the longest, so the tree takes one for each.
    edges = np.append(first, np.arange(count)), np.append(second, np.full(count, count))
    lengths = np.append(lengths, np.full(count, 2 * lengths.max(initial=1)))
    graph = scipy.sparse.csr_array((lengths, tuple(each.astype(np.int32) for each in edges)), (count + 1, count + 1))
    parents = in_child_process(_parents, graph) if count > _MOST_PIXELS else _parents(graph)
    parents = np.where(parents == count, np.arange(count), parents)
    turns = np.rint((angles[parents] - angles) / (2 * np.pi))
    while (parents != (above := parents[parents])).any():  # each pass doubles how far the sums reach
        turns, parents = turns + turns[parents], above
    angles += 2 * np.pi * turns
    weights = np.minimum(strength, 1) ** 2 + 1e-30
    means = np.bincount(parents, weights * angles)[parents] / np.bincount(parents, weights)[parents]
    return (angles - means + wrapped(means)).reshape(phase.shape)


def _parents(graph: "scipy.sparse.csr_array") -> np.ndarray:
    """In the minimum spanning tree whose root is the last node."""
    tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
    return scipy.sparse.csgraph.breadth_first_order(tree, graph.shape[0] - 1, directed=False)[1][:-1]


def wrapped(phase: np.ndarray) -> np.ndarray:
    """Within ±π."""
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))


def _neighbours(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of each pair of adjacent pixels that are both inside."""
    indices = np.arange(inside.size).reshape(inside.shape)
    along = [np.moveaxis(indices, axis, 0) for axis in range(inside.ndim)]
    first, second = (np.concatenate([each[part].ravel() for each in along]) for part in (slice(-1), slice(1, None)))
    both = inside.ravel()[first] & inside.ravel()[second]
    return first[both], second[both]
