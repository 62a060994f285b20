"""Starting points for a fit: new branches from the tree's leaves, and outputs for given inputs."""

from collections.abc import Iterator

from steroid._core.arrays import Array, divide, norm, unit_columns
from steroid._core.seeded import spread_vectors
from steroid._decouple.branch_fit import BranchFit
from steroid._decouple.problem import Problem, TableProblem
from steroid._decouple.values import ValueProblem
from steroid._exact.steroid.tree import grow_tree
from steroid._tensor.compression import side_by_side
from steroid._tensor.vectors import distinct_columns

_LEAVES = 48  # for each degree
_EXACT = 16  # times eps
_WORTH_ANOTHER = 0.5


def promising(fit: BranchFit, count: int) -> tuple[Array, Array]:
    """Up to `count` new branches, the best first, from what one fit leaves over."""
    problem, ws, xp = fit.problem, fit.problem.ws, fit.problem.ws.xp
    pools = [ws.table(spread_vectors, problem.inputs, 4 * min(problem.inputs, _LEAVES))]
    if isinstance(problem, TableProblem):
        pools += _leaves(problem, problem.left_over(fit.values, fit.series, fit.outputs)[0, ...])
    elif isinstance(problem, ValueProblem):
        pools += _moments(problem, fit.residual[0, ...])
    pool = distinct_columns(ws, xp.concat(pools, axis=1))
    gains, _ = _best_outputs(fit, pool)
    apart = distinct_columns(ws, ws.gather(pool, xp.argsort(-gains)), closeness=0.05)
    inputs = apart[:, : min(count, apart.shape[1])]
    return inputs, _best_outputs(fit, inputs)[1]


def _leaves(problem: TableProblem, left_over: Array) -> Iterator[Array]:
    for degree in range(1, problem.degree + 1):
        space, tensors = problem.monomials.part(left_over, degree)
        _, _, principal = problem.ws.backend.svd(tensors)  # the strongest mixtures of the outputs
        yield side_by_side(grow_tree(space, principal[: min(3, principal.shape[0]), :], _LEAVES // 3).vectors)


def _moments(problem: ValueProblem, residual: Array) -> Iterator[Array]:
    """The residual's first two moments with the inputs; and the points where it peaks, as high powers do."""
    ws, xp, points = problem.ws, problem.ws.xp, problem.points
    strongest = ws.backend.svd(residual)[2][0, :]
    yield unit_columns((residual @ points).mT)
    yield ws.backend.eigh(points.mT * strongest @ points)[1]
    yield unit_columns(problem.colouring.mT)
    yield unit_columns(ws.gather(points.mT, xp.argsort(-xp.abs(strongest))[: min(_LEAVES, points.shape[0])]))


def _best_outputs(fit: BranchFit, inputs: Array) -> tuple[Array, Array]:
    """How much of the residual one more branch along each direction explains, and in which outputs."""
    problem, ws, xp = fit.problem, fit.problem.ws, fit.problem.ws.xp
    terms = xp.permute_dims(problem.pure(problem.at(inputs)), (1, 0, 2))
    outputs, gains, _ = ws.backend.svd(fit.residual[0, ...] @ ws.backend.qr(terms)[0])
    return gains[:, 0], outputs[..., 0].mT


def outputs_for(problem: Problem, inputs: Array) -> Array:
    """Output directions (B, o, r), from a fit that gives each output its own polynomials."""
    ws, xp, (batch_size, _, count) = problem.ws, problem.ws.xp, inputs.shape
    terms = problem.pure(problem.at(inputs))
    columns = xp.reshape(divide(terms, norm(terms, 1, keepdims=True)), (*terms.shape[:2], -1))
    gram = columns.mT @ columns
    solve = ws.backend.factorize(gram + ws.eps**0.5 * ws.eye(columns.shape[-1]))
    free = solve(columns.mT @ problem.target.mT)
    free = free + solve(columns.mT @ (problem.target.mT - columns @ free))  # undoes the shift
    free = xp.reshape(free, (batch_size, count, -1, problem.outputs))
    # Low degrees have too few monomials to tell the branches apart, so trust each as far as it can.
    trust = xp.reshape(xp.linalg.diagonal(solve(gram)), (batch_size, count, -1, 1))
    return ws.backend.svd((free * trust**4).mT)[0][..., 0].mT


def with_best_outputs(fit: BranchFit) -> BranchFit:
    """One fit with its inputs kept. Outputs and polynomials are solved for in turn, while that gains."""
    ws, error = fit.problem.ws, float(fit.error[0])
    while error > _EXACT * ws.eps:
        shapes = unit_columns(fit.branches)
        solved = ws.solve(shapes.mT @ shapes + ws.eps * ws.eye(fit.count), shapes.mT @ fit.problem.target.mT)
        better = BranchFit.of(fit.problem, fit.inputs, unit_columns(solved.mT), 0.0)
        if not float(better.error[0]) < _WORTH_ANOTHER * error:
            break
        fit, error = better, float(better.error[0])
    return fit
