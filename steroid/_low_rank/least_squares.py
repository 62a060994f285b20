"""The nonlinear least-squares problem of the terms, as a point for Levenberg-Marquardt.

A step is one vector z per term l x^d: it adds ``d x.z`` to the weight and the rest of z, over the weight,
to the vector. To first order the term then changes by d sym(z x^(d-1)). So with E the residual and
c the cosines between the vectors, the step solves, for each term r,

    sum_s (c_rs^(d-1) z_s + (d-1) c_rs^(d-2) (x_r.z_s) x_s) - (d-1) / l_r E x_r^(d-2) z_r = E x_r^(d-1).

Gauss-Newton leaves out the last term on the left. The matrix needs only the cosines, and never the Jacobian
(as in Sorber, Van Barel and De Lathauwer, 2013). A zero column is padding, and stays so.
"""

import math
from dataclasses import dataclass
from typing import Self

from steroid._core.arrays import Array, divide, dot, norm, unit_columns, whole_power
from steroid._optimize.conjugate_gradients import conjugate_gradients
from steroid._optimize.levenberg_marquardt import Point, regularized_cost
from steroid._tensor.form import Expansion, Form
from steroid._tensor.packed import Hessians, contraction_bytes
from steroid._tensor.space import Space

DIRECT_UNKNOWNS = 700  # larger systems are solved matrix-free
_STEP_ACCURACY = 1e-3  # of a matrix-free step; the next step makes up for the rest
_ITERATIONS_PER_DIGIT = 30
_PRECONDITIONER_SHIFT = 1e-3  # keeps nearly parallel vectors from making it singular


@dataclass(frozen=True, eq=False)
class TermFit(Point):
    """Terms beside their tensors of unit norm."""

    tensor: Form
    weights: Array  # (B, R)
    vectors: Array  # (B, n, R)
    gradients: Array  # (B, n, R): E x^(d-1)
    nonnegative: bool  # a term whose weight would turn negative becomes padding
    regularization: float  # the cost is the error times exp(regularization |weights|^2 / 2)
    expansion: Expansion | None = None  # of E, which makes the steps Newton's
    penalty: Array = None  # (B,): Tikhonov's, on the squared weights, in place of the regularisation

    @classmethod
    def of(
        cls,
        tensor: Form,
        weights: Array,
        vectors: Array,
        nonnegative: bool = False,
        regularization: float = 0.0,
        *,
        newton: bool = False,
        penalty: Array = None,
    ) -> Self:
        vectors = tensor.space.ws.arranged(vectors, vectors.shape[1] * vectors.shape[2])
        residual = tensor.minus(weights, vectors)
        expansion = residual.expansion(vectors) if newton else None
        gradients = residual.ttsv(vectors) if expansion is None else expansion.ttsv
        error, size = residual.norms(), norm(weights, 1)
        cost = (
            regularized_cost(error, size, regularization)
            if penalty is None
            else (error**2 + penalty * size**2) ** 0.5
        )
        return cls(
            error,
            size,
            cost,
            tensor,
            weights,
            vectors,
            gradients,
            nonnegative,
            regularization,
            expansion,
            penalty,
        )

    @property
    def ridge(self) -> Array:
        """The penalty (B,) on the squared weights that pulls as the regularisation does."""
        return self.regularization * self.error**2 if self.penalty is None else self.penalty

    def step(self, damping: Array) -> Self:
        ws, _, order = self.tensor.space
        xp, old, descent = ws.xp, self.weights[:, None, :], self.gradients
        if self.regularization or self.penalty is not None:
            descent = descent - self.ridge[:, None, None] * old * self.vectors
        change = self.solve(descent, damping)
        along = dot(self.vectors, change)
        new = old + order * along
        # Times the weight's size, so that a zero weight keeps its vector and is not divided by.
        sizes = xp.where(old == 0, 1.0, xp.abs(old))
        vectors = unit_columns(self.vectors * sizes + (change - self.vectors * along) * ws.sign(old))
        if self.nonnegative:
            kept = ws.cast(new > 0)
            new, vectors = new * kept, vectors * kept
        return self.at(new[:, 0, :], vectors)

    def at(self, weights: Array, vectors: Array) -> Self:
        """The same problem at other terms."""
        options = {"newton": self.expansion is not None, "penalty": self.penalty}
        return self.of(self.tensor, weights, vectors, self.nonnegative, self.regularization, **options)

    def solve(self, targets: Array, damping: Array, accuracy: float = _STEP_ACCURACY) -> Array:
        """The steps (B, n, R) for these right sides."""
        expansion = self.expansion
        ws, dim, order = self.tensor.space
        xp, (batch_size, terms) = ws.xp, self.weights.shape
        cosines, identity = ws.matmul(self.vectors.mT, self.vectors), ws.eye(terms)
        lower = whole_power(cosines, order - 2)
        plain, crossed = lower * cosines + ws.outer(damping[:, None, None], identity), (order - 1) * lower
        if self.regularization:
            crossed = crossed + ws.outer(order * self.ridge[:, None, None], identity)
        if self.penalty is not None:  # with its second-order part
            diagonal = ws.outer(self.penalty[:, None, None], identity)
            plain, crossed = plain + diagonal, crossed + (2 * order - 2) * diagonal
        curving = divide(xp.full_like(self.weights, 1 - order), self.weights)
        flat = xp.reshape(targets.mT, (batch_size, terms * dim))
        if is_direct(dim, terms) and (expansion is None or isinstance(expansion, Hessians)):
            rows = self.vectors.mT[:, :, None, None, :]
            blocks = ws.outer(ws.outer(crossed[:, :, None, :], self.vectors[:, None, ...])[..., None], rows)
            blocks += ws.outer(plain[:, :, None, :, None], ws.eye(dim)[:, None, :])
            if isinstance(expansion, Hessians):
                hessian = expansion.matrices * curving[..., None, None]
                blocks += ws.outer(hessian[..., None, :], identity[:, None, :, None])
            solution = ws.solve(xp.reshape(blocks, (batch_size, terms * dim, terms * dim)), flat[..., None])
            return xp.reshape(solution, (batch_size, terms, dim)).mT
        rows = self.vectors.mT
        inverse = ws.solve(plain + _PRECONDITIONER_SHIFT * identity, xp.broadcast_to(identity, plain.shape))

        def operator(flat: Array) -> Array:
            change = xp.reshape(flat, rows.shape)
            image = plain @ change + (crossed * (rows @ change.mT)) @ rows
            if expansion is not None:
                image = image + expansion.hessian_product(change.mT).mT * curving[..., None]
            return xp.reshape(image, flat.shape)

        solution = conjugate_gradients(
            operator,
            flat,
            accuracy * norm(flat, keepdims=True),
            round(-_ITERATIONS_PER_DIGIT * math.log10(accuracy)),
            precondition=lambda flat: xp.reshape(inverse @ xp.reshape(flat, rows.shape), flat.shape),
        )
        return xp.reshape(solution, rows.shape).mT


@dataclass(frozen=True, eq=False)
class ProjectedFit(TermFit):
    """Variable projection (Golub and Pereyra, 1973): the weights are solved for after every step.

    So the fit does not creep along the curved valleys in which terms nearly cancel. It never forms E either.
    Its squared error is 1 - 2 sum_r l_r A x_r^d + l^T c^d l, which is good only to the root of the precision.
    """

    @classmethod
    def projected(
        cls,
        tensor: Form,
        vectors: Array,
        ridge: Array,
        anchor: Array,
        nonnegative: bool,
        regularization: float,
    ) -> Self:
        """With the least-squares weights, which a `ridge` (B,) pulls to `anchor` (B, R), or to zero if None.

        With no ridge, the weights are the anchor itself.
        """
        ws, _, order = tensor.space
        xp, contractions, cosines = ws.xp, tensor.ttsv(vectors), ws.matmul(vectors.mT, vectors)
        values, lower, weights = dot(contractions, vectors)[:, 0, :], whole_power(cosines, order - 1), anchor
        if ridge is not None:
            gram = lower * cosines + ws.outer(ridge[:, None, None] + 8 * ws.eps, ws.eye(vectors.shape[-1]))
            pulled = values if anchor is None else values + ridge[:, None] * anchor
            weights = ws.solve(gram, pulled[..., None])[..., 0]
            weights = xp.abs(weights) if nonnegative else weights
        gradients = contractions - ws.matmul(vectors * weights[:, None, :], lower)
        energy = 1 - xp.sum(weights * (values + dot(gradients, vectors)[:, 0, :]), axis=1)
        error, size = xp.sqrt(xp.maximum(energy, ws.eps)), norm(weights, 1)
        cost = regularized_cost(error, size, regularization)
        return cls(error, size, cost, tensor, weights, vectors, gradients, nonnegative, regularization)

    def at(self, weights: Array, vectors: Array) -> Self:
        # Least squares could make a weight negative, so a non-negative fit keeps those of its step.
        ridge, anchor = (None, weights) if self.nonnegative else (self.ridge, None)
        return self.projected(self.tensor, vectors, ridge, anchor, self.nonnegative, self.regularization)


def is_direct(dim: int, terms: int) -> bool:
    return dim * terms <= DIRECT_UNKNOWNS


def step_bytes(space: Space, terms: int) -> int:
    """A bound on the working memory of one step of one batch element."""
    unknowns = terms * space.dim if is_direct(space.dim, terms) else 0
    powers = space.of_order(space.order - 1).size * (3 * terms + 4 * space.dim)
    own = powers + 5 * unknowns**2 + 8 * terms**2 + 6 * space.size
    return space.ws.itemsize * own + contraction_bytes(space, terms)
