"""The paper's two building blocks, for study and for use on their own."""

from dataclasses import dataclass
from typing import Any

from steroid._core.arrays import Array
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._dispatch.job import Job
from steroid._exact.steroid.tree import generic_leaves, grow_tree, tree_bytes
from steroid._tensor import tables
from steroid._tensor.foreign import as_tensor
from steroid._tensor.power_matrix import PowerMatrix, product_bytes
from steroid._tensor.symmetric import SymmetricTensor
from steroid._tensor.terms import leading_signs
from steroid._tensor.vectors import occupied


@dataclass(frozen=True, eq=False, repr=False)
class PurePowers:
    """One pass of the eigen tree: ``tensor = sum_i head_weights[i] * vectors[:, i]^d + tail``.

    Attributes
    ----------
    vectors : array, shape (n, R)
        Every leaf, in the tree's order, with parallel ones not merged.
    head_weights : array, shape (R,)
    tail : array or SymmetricTensor
        Dense for dense input, packed for packed input.
    eigendecompositions, embeddings : int
        How many of each the pass made.

    See Also
    --------
    pure_powers : What returns it.

    Examples
    --------
    >>> import steroid
    >>> steroid.pure_powers([[2.0, 0.0], [0.0, -3.0]]).head_weights
    array([-3.,  2.])
    """

    vectors: Array
    head_weights: Array
    tail: Any
    eigendecompositions: int
    embeddings: int

    def __repr__(self) -> str:
        return (
            f"PurePowers(vectors={self.vectors.shape[1]}, eigendecompositions={self.eigendecompositions}, "
            f"embeddings={self.embeddings})"
        )


@untraced
def pure_powers(
    tensor: Any,
    *,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
) -> PurePowers:
    """Make one whole pass of the paper's eigen tree.

    Parameters
    ----------
    tensor : array_like of shape (n, ..., n), or SymmetricTensor
    max_memory, symmetrize, backend
        As for `decompose`.

    Returns
    -------
    PurePowers
        With `vectors` (n, R), `head_weights` (R,), the `tail`, and the counts of the work done.

    See Also
    --------
    embed : The step that makes an odd order even.
    decompose : The whole algorithm.

    References
    ----------
    .. [1] K. Batselier and N. Wong, "Symmetric tensor decomposition by an iterative eigendecomposition
       algorithm", Journal of Computational and Applied Mathematics 308 (2016), 69-82.

    Examples
    --------
    >>> import steroid
    >>> steroid.pure_powers(steroid.SymmetricTensor([24, 18, 12, 6], dim=2, order=3))
    PurePowers(vectors=4, eigendecompositions=3, embeddings=1)
    """
    tensor = as_tensor(tensor, symmetrize)
    is_packed = isinstance(tensor, SymmetricTensor)
    if is_packed:
        # Sparse input must keep all its variables: the embedding depends on which axis is the first.
        tensor = SymmetricTensor(tensor.values, tensor.dim, tensor.order)
    job = Job(tensor, symmetrize=symmetrize, backend=backend, max_memory=max_memory).pack()
    space = job.space
    ws, dim, order = space
    size = tree_bytes(space) + product_bytes(space, generic_leaves(dim, order))
    job.context.budget.require(size, f"a whole tree with n={dim}, d={order}")
    with ws.scope():
        coordinates, scale = job.single("pure_powers")
        leaves = grow_tree(space, coordinates[None, :])
        [alive] = ws.xp.nonzero(occupied(ws, leaves.vectors[0, ...]))
        vectors = ws.gather(leaves.vectors[0, ...], alive)
        head_weights = ws.gather(leaves.head_weights[0, :], alive) * scale

        signs = leading_signs(ws, vectors)
        vectors = vectors * signs
        head_weights = head_weights * signs[0, :] ** order
        head = PowerMatrix(space, vectors).entries(head_weights)
        tail = SymmetricTensor(job.to_home(job.entries()[0, 0, :] - head), dim, order)
        return PurePowers(
            job.to_home(vectors),
            job.to_home(head_weights),
            tail if is_packed else tail.to_dense(),
            eigendecompositions=sum(node_count for _, node_count in leaves.levels),
            embeddings=sum(node_count for level_order, node_count in leaves.levels if level_order % 2),
        )


@untraced
def embed(tensor: Any) -> Any:
    """Embed a symmetric tensor A in one of the next order, B, with ``B[..., 0] = A`` and zeros elsewhere.

    Parameters
    ----------
    tensor : array_like of shape (n,) * d, or SymmetricTensor

    Returns
    -------
    array of shape (n,) * (d + 1), or SymmetricTensor
        Dense for dense input, packed for packed input.

    See Also
    --------
    pure_powers : The tree, which embeds at each odd order.

    References
    ----------
    .. [1] K. Batselier and N. Wong, "Symmetric tensor decomposition by an iterative eigendecomposition
       algorithm", Journal of Computational and Applied Mathematics 308 (2016), 69-82.

    Examples
    --------
    >>> import steroid
    >>> steroid.embed([1, 2])
    array([[1., 2.],
           [2., 0.]])
    """
    if not isinstance(tensor, SymmetricTensor):
        return embed(SymmetricTensor.from_dense(tensor)).to_dense()
    # In lexicographic order, the entries that hold index 0 come first.
    ws = tensor._workspace()
    size = tables.count(tensor.dim, tensor.order + 1)
    ws.budget().require(2 * size * ws.itemsize, "the embedded tensor")
    with ws.scope():
        return SymmetricTensor(ws.pad(tensor.values, size), tensor.dim, tensor.order + 1)
