"""Weights and vectors improved together, by Gauss-Newton or Newton steps.

A step is one vector z per term: it adds ``d x.z`` to the weight and the rest of z, over the weight, to
the vector. The Jacobian then depends on the vectors alone, and its Gram matrix on their cosines.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from steroid._base.arrays import Array, divide, norm, unit_columns
from steroid._numerics.conjugate import conjugate_gradients
from steroid._serial.levenberg import restrained_cost
from steroid._tensors.power_matrix import PowerMatrix
from steroid._tensors.space import Space

DIRECT_UNKNOWNS = 700  # larger systems are solved matrix-free


@dataclass(eq=False)
class TermFit:
    """Terms beside their target (N,), as a point for `minimize`."""

    space: Space
    target: Array
    weights: Array  # (R,)
    vectors: Array  # (n, R)
    restraint: float = 0.0  # the cost is the error times exp(restraint |weights|^2 / 2)
    newton: bool = False  # add the second-order term, which counts when the error stays large
    positive: bool = False  # a weight that would turn negative becomes zero

    def __post_init__(self) -> None:
        self.residual = self.target - PowerMatrix(self.space, self.vectors).apply(self.weights)
        self.error, self.size = float(norm(self.residual)), float(norm(self.weights))
        self.cost = restrained_cost(self.error, self.size, self.restraint)

    def linearize(self) -> Callable[[float], "TermFit"]:
        xp, order = self.space.ws.xp, self.space.order
        descent = (
            self.space.gradients(self.residual, self.vectors) - self._ridge * self.weights * self.vectors
        )

        def step(damping: float) -> TermFit:
            change = self.solve(descent, damping)
            along = xp.sum(self.vectors * change, axis=0)
            weights = self.weights + order * along
            turn = (change - self.vectors * along) * xp.sign(self.weights)
            vectors = unit_columns(self.vectors * xp.abs(self.weights) + turn)
            vectors = xp.where(self.weights == 0, self.vectors, vectors)
            return replace(
                self, weights=xp.clip(weights, min=0.0) if self.positive else weights, vectors=vectors
            )

        return step

    def solve(self, target: Array, damping: float, accuracy: float = 1e-3) -> Array:
        """Solve with the damped Hessian over d, for `target` (n, R); matrix-free, to `accuracy`."""
        ws, xp, (dim, terms) = self.space.ws, self.space.ws.xp, self.vectors.shape
        flat = xp.reshape(target.mT, (terms * dim,))
        if terms * dim <= DIRECT_UNKNOWNS:
            solution = ws.backend.factorize(self._hessian + damping * ws.eye(terms * dim))(flat[:, None])
        else:
            goal = accuracy * float(norm(flat))
            iterations = round(-30 * math.log10(accuracy))
            solution = conjugate_gradients(lambda z: self._apply(z) + damping * z, flat, goal, iterations)
        return xp.reshape(solution, (terms, dim)).mT

    def tensor_of(self, change: Array) -> Array:
        """The Jacobian over d times a step (n, R): the coordinates of the sum of sym(z x^(d-1))."""
        space = self.space
        return space.fold(change @ space.of_order(space.order - 1).powers(self.vectors).mT)

    @property
    def _ridge(self) -> float:
        return self.restraint * self.error**2

    @cached_property
    def _couplings(self) -> tuple[Array, Array]:
        cosines, order = self.vectors.mT @ self.vectors, self.space.order
        lower = cosines ** (order - 2)
        return lower * cosines, (order - 1) * lower + order * self._ridge * self.space.ws.eye(lower.shape[0])

    @cached_property
    def _curvatures(self) -> Array:
        matrices = self.space.hessians(self.residual, self.vectors)
        return divide((1 - self.space.order) * matrices, self.weights[:, None, None])

    @cached_property
    def _hessian(self) -> Array:
        ws, (dim, terms), (plain, crossed) = self.space.ws, self.vectors.shape, self._couplings
        blocks = plain[:, None, :, None] * ws.eye(dim)[:, None, :]
        blocks += (crossed[:, None, :] * self.vectors)[..., None] * self.vectors.mT[:, None, None, :]
        if self.newton:
            blocks += ws.eye(terms)[:, None, :, None] * self._curvatures[:, :, None, :]
        return ws.xp.reshape(blocks, (terms * dim, terms * dim))

    def _apply(self, flat: Array) -> Array:
        xp, rows, (plain, crossed) = self.space.ws.xp, self.vectors.mT, self._couplings
        change = xp.reshape(flat, rows.shape)
        image = plain @ change + (crossed * (rows @ change.mT)) @ rows
        if self.newton:
            image += (self._curvatures @ change[..., None])[..., 0]
        return xp.reshape(image, (-1,))


def refine_bytes(space: Space, terms: int) -> int:
    unknowns = terms * space.dim if terms * space.dim <= DIRECT_UNKNOWNS else 0
    powers = space.of_order(space.order - 1).size * (3 * terms + 4 * space.dim)
    return space.ws.itemsize * (powers + 6 * unknowns**2 + 6 * terms**2 + 4 * terms * space.dim**2)
