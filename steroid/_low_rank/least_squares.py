"""Weights and vectors improved together, by Gauss-Newton or Newton steps.

A step is one vector z per term l x^d: it adds ``d x.z`` to the weight and the rest of z, over the weight,
to the vector. To first order the term then changes by d sym(z x^(d-1)). So with E the residual and
c the cosines between the vectors, the step solves, for each term r,

    sum_s (c_rs^(d-1) z_s + (d-1) c_rs^(d-2) (x_r.z_s) x_s) - (d-1) / l_r E x_r^(d-2) z_r = E x_r^(d-1).

Gauss-Newton leaves out the last term on the left. A zero column is padding, and stays one.

A *rough* fit never forms E. Its squared error is 1 - 2 sum_r l_r A x_r^d + l^T c^d l, which is good only
to the root of the precision. It solves for the weights after every step, and so does not creep along the
curved valleys in which terms nearly cancel.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from steroid._core.arrays import Array, divide, norm, unit_columns, whole_power
from steroid._optimize.conjugate_gradients import conjugate_gradients
from steroid._optimize.levenberg_marquardt import Point, regularized_cost
from steroid._tensor.form import Expansion, Form
from steroid._tensor.packed import Hessians, contraction_bytes
from steroid._tensor.space import Space

DIRECT_UNKNOWNS = 700  # larger systems are solved matrix-free
_STEP_ACCURACY = 1e-3  # of a matrix-free step; the next step makes up for the rest
_ITERATIONS_PER_DIGIT = 30
_PRECONDITIONER_SHIFT = 1e-3  # keeps nearly parallel vectors from making it singular


class Rules(NamedTuple):
    regularization: float = 0.0  # the cost is the error times exp(regularisation |weights|^2 / 2)
    newton: bool = False  # add the second-order term, which counts when the error stays large
    positive: bool = False  # a term whose weight would turn negative leaves
    rough: bool = False  # never form the residual


@dataclass(frozen=True, eq=False)
class TermFit(Point):
    """Terms beside their targets of unit norm, as a point for `levenberg_marquardt`."""

    target: Form
    weights: Array  # (B, R)
    vectors: Array  # (B, n, R)
    slopes: Array  # (B, n, R): E x^(d-1)
    near: Expansion | None  # of E, for Newton's steps
    rules: Rules
    penalty: Array = None  # (B,): a fixed one on the squared weights, in place of the regularisation

    @classmethod
    def of(cls, target: Form, weights: Array, vectors: Array, rules: Rules, penalty: Array = None) -> Self:
        residual = target.minus(weights, vectors)
        near = residual.expansion(vectors) if rules.newton else None
        slopes = residual.ttsv(vectors) if near is None else near.ttsv
        error, size = residual.norms(), norm(weights, 1)
        cost = (
            regularized_cost(error, size, rules.regularization)
            if penalty is None
            else (error**2 + penalty * size**2) ** 0.5
        )
        return cls(error, size, cost, target, weights, vectors, slopes, near, rules, penalty)

    @classmethod
    def projected(
        cls,
        target: Form,
        vectors: Array,
        rules: Rules,
        ridge: Array,
        anchor: Array = None,
        fixed: bool = False,
    ) -> Self:
        """A rough fit with the least-squares weights, which a `ridge` (B,) pulls to `anchor`, or to zero."""
        ws, _, order = target.space
        xp, contractions = ws.xp, target.ttsv(vectors)
        cosines, values = ws.matmul(vectors.mT, vectors), xp.sum(contractions * vectors, axis=1)
        lower = whole_power(cosines, order - 1)
        gram, weights = lower * cosines, anchor
        if not fixed:
            shifted = gram + ws.outer(ridge[:, None, None] + 8 * ws.eps, ws.eye(vectors.shape[-1]))
            pulled = values if anchor is None else values + ridge[:, None] * anchor
            weights = ws.solve(shifted, pulled[..., None])[..., 0]
            weights = xp.abs(weights) if rules.positive else weights
        slopes = contractions - ws.matmul(vectors * weights[:, None, :], lower)
        energy = 1 - xp.sum(weights * (values + xp.sum(slopes * vectors, axis=1)), axis=1)
        error, size = xp.sqrt(xp.maximum(energy, ws.eps)), norm(weights, 1)
        return cls(
            error,
            size,
            regularized_cost(error, size, rules.regularization),
            target,
            weights,
            vectors,
            slopes,
            None,
            rules,
        )

    def under(self, rules: Rules) -> Self:
        """The same terms, with their true error."""
        if self.rules.rough or (rules.newton and self.near is None):
            return self.of(self.target, self.weights, self.vectors, rules)
        cost = regularized_cost(self.error, self.size, rules.regularization)
        return replace(self, rules=rules, cost=cost, penalty=None, near=self.near if rules.newton else None)

    @cached_property
    def residual(self) -> Form:
        return self.target.minus(self.weights, self.vectors)

    @property
    def ridge(self) -> Array:
        """The penalty (B,) on the squared weights that pulls as the regularisation does."""
        return self.rules.regularization * self.error**2 if self.penalty is None else self.penalty

    def step(self, damping: Array) -> Self:
        ws, _, order = self.target.space
        xp, old, descent = ws.xp, self.weights[:, None, :], self.slopes
        if self.rules.regularization or self.penalty is not None:
            descent = descent - self.ridge[:, None, None] * old * self.vectors
        change = self.solve(descent, damping)
        along = xp.sum(self.vectors * change, axis=1, keepdims=True)
        new = old + order * along
        # Times the weight's size, so that a zero weight keeps its vector and is not divided by.
        sizes = xp.where(old == 0, 1.0, xp.abs(old))
        vectors = unit_columns(self.vectors * sizes + (change - self.vectors * along) * ws.sign(old))
        if self.rules.positive:
            kept = ws.cast(new > 0)
            new, vectors = new * kept, vectors * kept
        if not self.rules.rough:
            return self.of(self.target, new[:, 0, :], vectors, self.rules, self.penalty)
        if self.rules.positive:
            return self.projected(self.target, vectors, self.rules, self.ridge, new[:, 0, :], fixed=True)
        return self.projected(self.target, vectors, self.rules, self.ridge)

    def solve(self, targets: Array, damping: Array, accuracy: float = _STEP_ACCURACY) -> Array:
        """The steps (B, n, R) for these right sides."""
        near = self.near
        ws, dim, order = self.target.space
        xp, (batch_size, terms) = ws.xp, self.weights.shape
        cosines, identity = ws.matmul(self.vectors.mT, self.vectors), ws.eye(terms)
        lower = whole_power(cosines, order - 2)
        plain, crossed = lower * cosines + ws.outer(damping[:, None, None], identity), (order - 1) * lower
        if self.rules.regularization:
            crossed = crossed + ws.outer(order * self.ridge[:, None, None], identity)
        if self.penalty is not None:  # with its second-order part
            diagonal = ws.outer(self.penalty[:, None, None], identity)
            plain, crossed = plain + diagonal, crossed + (2 * order - 2) * diagonal
        bending = divide(xp.full_like(self.weights, 1 - order), self.weights)
        flat = xp.reshape(targets.mT, (batch_size, terms * dim))
        if is_direct(dim, terms) and (near is None or isinstance(near, Hessians)):
            rows = self.vectors.mT[:, :, None, None, :]
            blocks = ws.outer(ws.outer(crossed[:, :, None, :], self.vectors[:, None, ...])[..., None], rows)
            blocks += ws.outer(plain[:, :, None, :, None], ws.eye(dim)[:, None, :])
            if isinstance(near, Hessians):
                hessian = near.matrices * bending[..., None, None]
                blocks += ws.outer(hessian[..., None, :], identity[:, None, :, None])
            solution = ws.solve(xp.reshape(blocks, (batch_size, terms * dim, terms * dim)), flat[..., None])
            return xp.reshape(solution, (batch_size, terms, dim)).mT
        rows = self.vectors.mT
        inverse = ws.solve(plain + _PRECONDITIONER_SHIFT * identity, xp.broadcast_to(identity, plain.shape))

        def operator(flat: Array) -> Array:
            change = xp.reshape(flat, rows.shape)
            image = plain @ change + (crossed * (rows @ change.mT)) @ rows
            if near is not None:
                image = image + near.hessian_product(change.mT).mT * bending[..., None]
            return xp.reshape(image, flat.shape)

        solution = conjugate_gradients(
            operator,
            flat,
            accuracy * norm(flat, keepdims=True),
            round(-_ITERATIONS_PER_DIGIT * math.log10(accuracy)),
            precondition=lambda flat: xp.reshape(inverse @ xp.reshape(flat, rows.shape), flat.shape),
        )
        return xp.reshape(solution, rows.shape).mT


def is_direct(dim: int, terms: int) -> bool:
    return dim * terms <= DIRECT_UNKNOWNS


def refine_bytes(space: Space, terms: int) -> int:
    """A bound on the working memory of one step of one batch element."""
    unknowns = terms * space.dim if is_direct(space.dim, terms) else 0
    powers = space.of_order(space.order - 1).size * (3 * terms + 4 * space.dim)
    own = powers + 5 * unknowns**2 + 8 * terms**2 + 6 * space.size
    return space.ws.itemsize * own + contraction_bytes(space, terms)
