"""Where branches might point: input directions (n, r) read off the polynomials' tensors."""

from collections.abc import Iterator

from steroid._base.arrays import Array, divide, norm, unit_columns
from steroid._decouple.branch_fit import BranchFit, pure_terms
from steroid._decouple.problem import Problem
from steroid._solvers.pool import distinct, spread_vectors
from steroid._solvers.subspace import numerical_rank, side_by_side
from steroid._solvers.subspace_power import powers_in_span
from steroid._solvers.tree import grow_tree
from steroid._tensors.space import Space

_LEAVES = 48  # for each degree
_LARGEST_SPAN = 200


def derivative_spans(problem: Problem) -> Iterator[tuple[Space, Array]]:
    """Bases (N, rank) for what the h-th derivatives span, which lies in the span of the branches' v^h.

    Their ranks bound the number of branches from below. Leaving out the terms of degree h gives a
    second span for each h, not blurred by branches of just that degree.
    """
    ws, xp, monomials = problem.ws, problem.ws.xp, problem.monomials
    for order in range(1, min(monomials.degree, 3) + 1):
        parts = (monomials.part(problem.coefficients, degree) for degree in range(order, monomials.degree + 1))
        blocks = [side_by_side(space.unfold(tensors, order)) for space, tensors in parts]
        for lowest in range(min(2, len(blocks))):
            basis, sizes, _ = ws.backend.svd(xp.concat(blocks[lowest:], axis=1))
            if rank := int(numerical_rank(sizes, ws.eps**0.7)):
                yield Space(ws, monomials.inputs, order), basis[:, :rank]


def exact_directions(spans: list[tuple[Space, Array]]) -> list[Array]:
    """For each span that holds some, the vectors whose powers lie in it."""
    found: list[Array] = []
    for space, basis in spans:
        ws, rank = space.ws, basis.shape[1]
        if space.order > 1 and rank < min(space.size, _LARGEST_SPAN):
            vectors, distances = powers_in_span(space, basis)
            vectors = vectors[:, : min(rank, int(ws.count(distances < ws.eps**0.3)))]
            if vectors.shape[1] and not any(_contains(other, vectors, space) for other in found):
                found = [other for other in found if not _contains(vectors, other, space)] + [vectors]
    return found


def _contains(whole: Array, part: Array, space: Space) -> bool:
    xp = space.ws.xp
    return bool(xp.all(xp.max(xp.abs(whole.mT @ part), axis=0) > 1 - space.ws.eps**0.4))


def promising(fit: BranchFit, count: int) -> tuple[Array, Array]:
    """Up to `count` new branches, the best first, from the leaves of what the fit leaves over."""
    problem, ws, xp = fit.problem, fit.problem.ws, fit.problem.ws.xp
    dim, left_over = problem.monomials.inputs, fit.left_over()
    pools = [ws.table(spread_vectors, dim, 4 * dim)]
    for degree in range(1, problem.monomials.degree + 1):
        space, tensors = problem.monomials.part(left_over, degree)
        _, _, principal = ws.backend.svd(tensors)  # the strongest mixtures of the outputs
        leaves = grow_tree(space, principal[: min(3, principal.shape[0]), :], _LEAVES // 3).vectors
        pools.append(side_by_side(leaves))
    pool = distinct(ws, xp.concat(pools, axis=1)[None, ...])[0][0, ...]
    gains, _ = _best_outputs(fit, pool)
    apart = distinct(ws, ws.gather(pool, xp.argsort(-gains))[None, ...], closeness=0.05)[0][0, ...]
    inputs = apart[:, : min(count, apart.shape[1])]
    return inputs, _best_outputs(fit, inputs)[1]


def _best_outputs(fit: BranchFit, inputs: Array) -> tuple[Array, Array]:
    """For one more branch along each direction: how much of the residual it explains, and in which outputs."""
    problem, ws, xp = fit.problem, fit.problem.ws, fit.problem.ws.xp
    terms = xp.permute_dims(pure_terms(problem, problem.monomials.at(inputs)), (1, 0, 2))
    outputs, gains, _ = ws.backend.svd(fit.residual @ ws.backend.qr(terms)[0])
    return gains[:, 0], outputs[..., 0].mT


def outputs_for(problem: Problem, inputs: Array) -> tuple[Array, Array]:
    """Output directions (o, r) and sizes (r,), from a fit that gives each output its own polynomials."""
    ws, xp, count = problem.ws, problem.ws.xp, inputs.shape[1]
    terms = pure_terms(problem, problem.monomials.at(inputs))
    columns = xp.reshape(divide(terms, norm(terms, 0)), (terms.shape[0], -1))
    gram = columns.mT @ columns + ws.eps**0.5 * ws.eye(columns.shape[1])
    solve = ws.backend.factorize(gram)
    free = xp.reshape(solve(columns.mT @ problem.target.mT), (count, -1, problem.target.shape[0]))
    # Low degrees have too few monomials to tell the branches apart, so trust each as far as it can.
    trust = xp.reshape(xp.linalg.diagonal(solve(columns.mT @ columns)), (count, -1, 1))
    outputs, sizes, _ = ws.backend.svd((free * trust**4).mT)
    return unit_columns(outputs[..., 0].mT), sizes[:, 0]
