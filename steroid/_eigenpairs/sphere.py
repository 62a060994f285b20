"""Newton's method for a form A x^d on the unit sphere, from many starts at once.

At a unit vector x with the value v = A x^d, the slope is g = A x^(d-1) - v x, and the curvature along a
tangent y is -M y, with M = v - (d-1) A x^(d-2) projected on the tangents. Newton's step solves M y = g.
`maximize` keeps that step within a radius and uphill, so it ends at a maximum. `find_stationary` takes it as
it is, and so ends at a stationary point of any kind.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from steroid._core.arrays import Array, divide, norm, unit_columns
from steroid._core.workspace import Workspace
from steroid._optimize.batch import Batch, choose, iterate, repeat
from steroid._optimize.conjugate_gradients import conjugate_gradients
from steroid._tensor.form import Expansion, Form
from steroid._tensor.packed import Hessians, contraction_bytes
from steroid._tensor.space import Space

_FIRST_RADIUS = 0.4  # about the width of a lobe
_LONGEST_RADIUS = 1.0
_SHRINK = 4  # the divisor of the radius after a step that went downhill
_MOST_DIRECTIONS = 30  # in one step's conjugate gradients
_UNCHECKED_DIRECTIONS = 4  # so few cost less than asking the device whether they are needed
_SOLVING_STEPS = 2000
_READ_EVERY = 4  # steps: of many starts, some always need that many more
_LOOSEST_STEP = 0.1  # the accuracy of a step far from the top, where Newton's model is rough anyway


@dataclass(frozen=True, eq=False)
class Points(Batch):
    """Each start is a batch element, with its one vector (P, n, 1). Scalars are (P, 1, 1)."""

    form: Form
    sign: Array  # 1 to climb, and -1 to descend
    vector: Array
    near: Expansion
    value: Array
    slope: Array
    radius: Array
    done: Array  # (P,)

    @property
    def residuals(self) -> Array:
        return norm(self.slope[..., 0], 1)


def maximize(
    form: Form, vectors: Array, signs: Array, steps: int, each_step: Callable[[], None] = lambda: None
) -> Points:
    """Move each column of `vectors` (B, n, S) towards a maximum of `signs` (B, S) times its form."""
    return _run(form, vectors, signs, _climbing_step, steps, each_step)


def find_stationary(
    form: Form, vectors: Array, steps: int, each_step: Callable[[], None] = lambda: None
) -> Points:
    """Move each column of `vectors` (B, n, S) towards a stationary point of a packed form."""
    return _run(form, vectors, form.space.ws.xp.ones_like(vectors[:, 0, :]), _seeking_step, steps, each_step)


def as_starts(ws: Workspace, columns: Array) -> Array:
    """Columns (B, m, S) as batch elements (S B, m, 1), in the order of `repeat`."""
    starts = ws.xp.reshape(ws.xp.permute_dims(columns, (2, 0, 1)), (-1, columns.shape[1], 1))
    return ws.arranged(starts, 3 * columns.shape[1])


def per_element(ws: Workspace, starts: Array, batch_size: int) -> Array:
    """The inverse of `as_starts`."""
    return ws.xp.permute_dims(ws.xp.reshape(starts, (-1, batch_size, starts.shape[1])), (1, 2, 0))


def tangent_curvatures(points: Points) -> Array:
    """The sign times M (P, n, n), for a packed form. On each point's own vector it is made the identity."""
    ws, dim, order = points.form.space
    assert isinstance(points.near, Hessians)
    outer, vector = ws.outer, points.vector
    # Projecting A x^(d-2) takes only its image of x, which is known.
    across = outer(vector, points.slope.mT)
    hessian = (order - 1) * (across + across.mT - points.near.matrices[:, 0, ...]) + outer(
        points.value, ws.eye(dim)
    )
    return points.sign * hessian + outer((1 + points.sign * (order - 2) * points.value) * vector, vector.mT)


def tangent_solve(
    form: Form, values: Array, vectors: Array, targets: Array, project: Callable[[Array], Array]
) -> Array:
    """Solve M y = `targets` (B, n, R) without matrices, in a subspace on which each M is definite."""
    ws, _, order = form.space

    def operator(rows: Array) -> Array:
        # Outside the subspace it is the value times the identity, or else round-off there would grow.
        return (values * rows.mT - (order - 1) * project(form.curvatures(vectors, project(rows.mT)))).mT

    rows = project(project(targets)).mT
    signs = ws.sign(ws.xp.sum(rows * operator(rows), axis=-1, keepdims=True))
    goal = 64 * ws.eps * norm(rows, keepdims=True)
    return project(
        conjugate_gradients(lambda rows: signs * operator(rows), signs * rows, goal, _SOLVING_STEPS).mT
    )


def standing(form: Form, vectors: Array) -> Points:
    """The columns of `vectors` (B, n, S) as points, where they are."""
    return find_stationary(form, vectors, 0)


def _run(
    form: Form,
    vectors: Array,
    signs: Array,
    step: Callable[[Points], Points],
    steps: int,
    each_step: Callable[[], None],
) -> Points:
    batch_size, _, starts = vectors.shape
    ws = form.space.ws
    forms, sign = repeat(ws, form.for_starts(), batch_size, starts), as_starts(ws, signs[:, None, :])
    done = ws.zeros(batch_size * starts) > 0

    def advance(points: Points) -> Points:
        each_step()
        return step(points)

    first = _at(forms, sign, as_starts(ws, vectors), ws.xp.full_like(sign, _FIRST_RADIUS), done)
    return iterate(
        ws, first, advance, lambda points: points.done, steps, _READ_EVERY if starts > _READ_EVERY else 1
    )


def _at(form: Form, sign: Array, vector: Array, radius: Array, done: Array) -> Points:
    near = form.near(vector)
    value = _dot(form.space.ws, vector, near.ttsv)
    return Points(form, sign, vector, near, value, near.ttsv - value * vector, radius, done)


def _dot(ws: Workspace, left: Array, right: Array) -> Array:
    return ws.xp.sum(left * right, axis=1, keepdims=True)


def _climbing_step(points: Points) -> Points:
    ws = points.form.space.ws
    xp, move = ws.xp, _uphill(points)
    length = norm(move, 1, keepdims=True)
    trial = _at(points.form, points.sign, unit_columns(points.vector + move), points.radius, points.done)
    # At the top the value is flat to round-off while the vector still improves.
    flat = 16 * ws.eps * (xp.abs(points.value) + ws.eps)
    rose = points.sign * (trial.value - points.value) >= -flat
    moved = choose(ws, rose[:, 0, 0] & ~points.done, trial, points)
    radius = xp.where(
        rose, xp.minimum(xp.maximum(points.radius, 2 * length), _LONGEST_RADIUS), length / _SHRINK
    )
    # After a step this short, Newton's next one would be lost in round-off.
    done = points.done | ~(length[:, 0, 0] > ws.eps**0.5) | _is_level(moved)
    return Points(moved.form, moved.sign, moved.vector, moved.near, moved.value, moved.slope, radius, done)


def _uphill(points: Points) -> Array:
    """Conjugate gradients on M y = g, which stop at the radius or where M is not positive (Steihaug)."""
    ws, dim, order = points.form.space
    xp, dot = ws.xp, partial(_dot, ws)
    # Near the top, the slope's round-off along the vector is no longer small beside the slope.
    residual = direction = points.sign * (points.slope - points.vector * dot(points.vector, points.slope))
    energy, move = dot(residual, residual), xp.zeros_like(residual)
    enough = (ws.eps * points.value) ** 2
    if dim > _UNCHECKED_DIRECTIONS:
        enough = xp.maximum(enough, energy * xp.minimum(divide(energy, points.value**2), _LOOSEST_STEP**2))
    active = (energy > 0) & ~points.done[:, None, None]
    for number in range(1, min(dim - 1, _MOST_DIRECTIONS) + 1):
        image = points.sign * (
            points.value * direction - (order - 1) * points.near.hessian_product(direction)
        )
        image = image - points.vector * dot(points.vector, image)
        curvature, farthest = dot(direction, image), divide(points.radius, xp.sqrt(dot(direction, direction)))
        inside = curvature * farthest > energy
        stride = xp.where(inside, divide(energy, curvature), farthest) * ws.cast(active)
        move = move + stride * direction
        if number == dim - 1:
            break
        residual = residual - stride * image
        previous, energy = energy, dot(residual, residual)
        active = active & inside & (energy > enough)
        direction = (residual + divide(energy, previous) * direction) * ws.cast(active)
        may_ask = dim > _UNCHECKED_DIRECTIONS if ws.is_on_cpu else number % _UNCHECKED_DIRECTIONS == 0
        if may_ask and not bool(xp.any(active)):
            break
    return move / xp.maximum(divide(norm(move, 1, keepdims=True), points.radius), 1.0)


def _seeking_step(points: Points) -> Points:
    ws, dim, _ = points.form.space
    xp, going = ws.xp, ~points.done & ~_is_level(points)
    # The shift keeps an exactly flat direction from making the system singular.
    move = ws.solve(tangent_curvatures(points) + ws.eps * ws.eye(dim), points.slope)
    move = xp.where(going[:, None, None] & xp.isfinite(move), move, 0.0)
    length = norm(move, 1, keepdims=True)
    vector = unit_columns(points.vector + move / xp.maximum(length / _FIRST_RADIUS, 1.0))
    return _at(points.form, points.sign, vector, points.radius, ~(length[:, 0, 0] > ws.eps**0.6))


def _is_level(points: Points) -> Array:
    """Whether the slope is all round-off. Near a degenerate point, steps would go on wandering."""
    ws, dim, _ = points.form.space
    return points.residuals <= ws.eps * (4 * ws.xp.abs(points.value[:, 0, 0]) + 1 / dim)


def sphere_bytes(space: Space, starts: int) -> int:
    """A bound on the working memory for this many starts on one tensor."""
    return contraction_bytes(space, starts) + space.ws.itemsize * starts * (8 * space.dim**2 + 32 * space.dim)
