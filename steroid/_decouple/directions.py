"""Starting points for a fit: new branches from the tree's leaves, and outputs for given inputs."""

from steroid._base.arrays import Array, divide, norm
from steroid._decouple.branch_fit import BranchFit, pure_terms
from steroid._decouple.problem import Problem
from steroid._numerics.generic import spread_vectors
from steroid._numerics.pool import distinct_columns
from steroid._paper.tree import grow_tree
from steroid._tensors.subspace import side_by_side

_LEAVES = 48  # for each degree


def promising(fit: BranchFit, count: int) -> tuple[Array, Array]:
    """Up to `count` new branches, the best first, from the leaves of what one fit leaves over."""
    problem, ws, xp = fit.problem, fit.problem.ws, fit.problem.ws.xp
    dim, left_over = problem.monomials.inputs, fit.left_over()[0, ...]
    pools = [ws.table(spread_vectors, dim, 4 * dim)]
    for degree in range(1, problem.monomials.degree + 1):
        space, tensors = problem.monomials.part(left_over, degree)
        _, _, principal = ws.backend.svd(tensors)  # the strongest mixtures of the outputs
        leaves = grow_tree(space, principal[: min(3, principal.shape[0]), :], _LEAVES // 3).vectors
        pools.append(side_by_side(leaves))
    pool = distinct_columns(ws, xp.concat(pools, axis=1))
    gains, _ = _best_outputs(fit, pool)
    apart = distinct_columns(ws, ws.gather(pool, xp.argsort(-gains)), closeness=0.05)
    inputs = apart[:, : min(count, apart.shape[1])]
    return inputs, _best_outputs(fit, inputs)[1]


def _best_outputs(fit: BranchFit, inputs: Array) -> tuple[Array, Array]:
    """How much of the residual one more branch along each direction explains, and in which outputs."""
    problem, ws, xp = fit.problem, fit.problem.ws, fit.problem.ws.xp
    terms = xp.permute_dims(pure_terms(problem, problem.monomials.at(inputs)), (1, 0, 2))
    outputs, gains, _ = ws.backend.svd(fit.residual[0, ...] @ ws.backend.qr(terms)[0])
    return gains[:, 0], outputs[..., 0].mT


def outputs_for(problem: Problem, inputs: Array) -> Array:
    """Output directions (B, o, r), from a fit that gives each output its own polynomials."""
    ws, xp, (members, _, count) = problem.ws, problem.ws.xp, inputs.shape
    terms = pure_terms(problem, problem.monomials.at(inputs))
    columns = xp.reshape(divide(terms, norm(terms, 1, keepdims=True)), (*terms.shape[:2], -1))
    gram = columns.mT @ columns
    solve = ws.backend.factorize(gram + ws.eps**0.5 * ws.eye(columns.shape[-1]))
    free = xp.reshape(solve(columns.mT @ problem.target.mT), (members, count, -1, problem.target.shape[0]))
    # Low degrees have too few monomials to tell the branches apart, so trust each as far as it can.
    trust = xp.reshape(xp.linalg.diagonal(solve(gram)), (members, count, -1, 1))
    return ws.backend.svd((free * trust**4).mT)[0][..., 0].mT
