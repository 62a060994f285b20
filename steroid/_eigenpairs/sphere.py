"""A form A x^d on the unit sphere, as a point for the optimisers, from many starts at once.

At a unit vector x with the value v = A x^d, the gradient is g = A x^(d-1) - v x, and minus the Hessian is
M = v - (d-1) A x^(d-2), projected on the tangents. Both are divided by d. `maximize` hands these to the
trust region, and so ends at a maximum. `find_stationary` hands them to the Riemannian Newton method, and so
ends at a stationary point of any kind (Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix
Manifolds, chapters 6 and 7).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from steroid._core.arrays import Array, dot, norm, unit_columns
from steroid._core.workspace import Workspace
from steroid._optimize.batch import repeat
from steroid._optimize.conjugate_gradients import conjugate_gradients
from steroid._optimize.newton import newton
from steroid._optimize.trust_region import FIRST_RADIUS, SpherePoint, kernel_rules, trust_region
from steroid._tensor.form import Expansion, Form
from steroid._tensor.packed import Hessians, Packed, contraction_bytes
from steroid._tensor.space import Space

_SOLVING_STEPS = 2000
_READ_EVERY = 4  # steps: of many starts, some always need that many more


@dataclass(frozen=True, eq=False)
class Points(SpherePoint):
    """Each start is a batch element. Its `value` and `gradient` are those of `sign` times its form."""

    form: Form
    sign: Array  # (P, 1, 1)
    expansion: Expansion

    @classmethod
    def at(cls, form: Form, sign: Array, vector: Array) -> Self:
        expansion = form.expansion(vector)
        contraction = sign * expansion.ttsv
        value = dot(vector, contraction)
        return cls(vector, value, contraction - value * vector, form, sign, expansion)

    @classmethod
    def of(cls, form: Form, vectors: Array, signs: Array | None = None) -> Self:
        """One point for each column of `vectors` (B, n, S), with its sign (B, S)."""
        ws, (batch_size, _, starts) = form.space.ws, vectors.shape
        signs = ws.xp.ones_like(vectors[:, 0, :]) if signs is None else signs
        forms = repeat(ws, form.for_starts(), batch_size, starts)
        return cls.at(forms, _as_starts(ws, signs[:, None, :]), _as_starts(ws, vectors))

    @property
    def residuals(self) -> Array:
        """The norms (P,) of A x^(d-1) - v x."""
        return norm(self.gradient[..., 0], 1)

    def moved(self, step: Array) -> Self:
        return self.at(self.form, self.sign, unit_columns(self.vector + step))

    def curvature_product(self, tangent: Array) -> Array:
        factor = (self.form.space.order - 1) * self.sign
        return self.value * tangent - factor * self.expansion.hessian_product(tangent)

    def curvatures(self) -> Array:
        """The matrices M (P, n, n), for a packed form. On each point's own vector M is made the identity."""
        ws, dim, order = self.form.space
        assert isinstance(self.expansion, Hessians)
        # Projecting A x^(d-2) takes only its product with x, which is known.
        across = ws.outer(self.vector, self.gradient.mT)
        projected = (order - 1) * (across + across.mT - self.sign * self.expansion.matrices[:, 0, ...])
        own = ws.outer((1 + (order - 2) * self.value) * self.vector, self.vector.mT)
        return projected + ws.outer(self.value, ws.eye(dim)) + own

    def is_stationary(self) -> Array:
        ws, dim, _ = self.form.space
        return self.residuals <= ws.eps * (4 * ws.xp.abs(self.value[:, 0, 0]) + 1 / dim)

    def newton_step(self) -> tuple[Array, Array]:
        ws, dim, _ = self.form.space
        # The shift keeps an exactly flat direction from making the system singular.
        step = ws.solve(self.curvatures() + ws.eps * ws.eye(dim), self.gradient)
        # Near a degenerate point, steps would go on wandering.
        step = ws.xp.where(self.is_stationary()[:, None, None], 0.0, step)
        return step, norm(step, 1, keepdims=True)


def maximize(
    form: Form, vectors: Array, signs: Array, steps: int, each_step: Callable[[], None] = lambda: None
) -> tuple[Points, Array]:
    """Move each column of `vectors` (B, n, S) towards a maximum of `signs` (B, S) times its form.

    Returns the points, and which (P,) have converged.
    """
    ws, _, order = form.space
    if not (isinstance(form, Packed) and form.has_compiled_loops):
        return trust_region(ws, Points.of(form, vectors, signs), steps, each_step, _spacing(vectors))
    sign, starts = _as_starts(ws, signs[:, None, :]), _as_starts(ws, vectors)[..., 0]
    converged, *ends, matrices = ws.compiled.maximize_forms(
        form.coordinates, order, sign[:, 0, 0], starts, kernel_rules(steps, ws.eps), each_step
    )
    vector, value, gradient = (own[..., None] for own in ends)
    expansion = Hessians(sign * (gradient + value * vector), (sign * matrices)[:, None, ...], ws)
    forms = repeat(ws, form.for_starts(), vectors.shape[0], vectors.shape[-1])
    return Points(vector, value, gradient, forms, sign, expansion), converged


def find_stationary(
    form: Form, vectors: Array, steps: int, each_step: Callable[[], None] = lambda: None
) -> tuple[Points, Array]:
    """The same for a stationary point of any kind, of a packed form."""
    ws = form.space.ws
    return newton(
        ws, Points.of(form, vectors), steps, FIRST_RADIUS, ws.eps**0.6, each_step, _spacing(vectors)
    )


def _spacing(vectors: Array) -> int:
    return _READ_EVERY if vectors.shape[-1] > _READ_EVERY else 1


def _as_starts(ws: Workspace, columns: Array) -> Array:
    """Columns (B, m, S) as batch elements (S B, m, 1), in the order of `repeat`."""
    starts = ws.xp.reshape(ws.xp.permute_dims(columns, (2, 0, 1)), (-1, columns.shape[1], 1))
    return ws.arranged(starts, 3 * columns.shape[1])


def per_element(ws: Workspace, starts: Array, batch_size: int) -> Array:
    """An array (S B, m, 1) of the points, as columns (B, m, S)."""
    return ws.xp.permute_dims(ws.xp.reshape(starts, (-1, batch_size, starts.shape[1])), (1, 2, 0))


def tangent_solve(
    form: Form, values: Array, vectors: Array, targets: Array, project: Callable[[Array], Array]
) -> Array:
    """Solve M y = `targets` (B, n, R) without matrices, in a subspace on which each M is definite."""
    ws, _, order = form.space

    def operator(rows: Array) -> Array:
        # Outside the subspace it is the value times the identity, or else round-off there would grow.
        return (values * rows.mT - (order - 1) * project(form.hessian_products(vectors, project(rows.mT)))).mT

    rows = project(project(targets)).mT
    signs = ws.sign(ws.xp.sum(rows * operator(rows), axis=-1, keepdims=True))
    goal = ws.round_off * norm(rows, keepdims=True)
    return project(
        conjugate_gradients(lambda rows: signs * operator(rows), signs * rows, goal, _SOLVING_STEPS).mT
    )


def sphere_bytes(space: Space, starts: int) -> int:
    """A bound on the working memory for this many starts on one tensor."""
    return contraction_bytes(space, starts) + space.ws.itemsize * starts * (8 * space.dim**2 + 32 * space.dim)
