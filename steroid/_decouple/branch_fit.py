"""Branches improved by Gauss-Newton steps, with their polynomials solved for exactly after each one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from steroid._base.arrays import Array, norm, unit_columns
from steroid._decouple.problem import Problem
from steroid._serial.levenberg import restrained_cost


@dataclass(eq=False)
class BranchFit:
    """A point for `minimize`: ``sum_j outputs[:, j] * sum_k series[j, k-1] (inputs[:, j] . w)^k``."""

    problem: Problem
    inputs: Array  # (n, r), unit columns
    outputs: Array  # (o, r), unit columns
    restraint: float  # the cost is the error times exp(restraint size^2 / 2), which holds back cancellation
    ridge: float = 0.0  # the penalty on size^2 that has the same gradient
    allowed: Array | float = 1.0  # (r, degree): zero for the powers that a branch may not use

    def __post_init__(self) -> None:
        problem, ws, xp = self.problem, self.problem.ws, self.problem.ws.xp
        count, degree = self.inputs.shape[1], problem.monomials.degree
        self.values = problem.monomials.at(self.inputs)
        self.pure = pure_terms(problem, self.values) * self.allowed  # (M', r, degree)
        self.series = ws.zeros(count, degree)
        if count:
            columns = xp.reshape(self.pure, (-1, count * degree))
            mixing = _repeated(problem, self.outputs, degree)
            gram = (columns.mT @ columns) * (
                mixing.mT @ mixing + self.ridge * _same_branch(problem, count, degree)
            )
            solve = ws.backend.factorize(
                gram + ws.eye(count * degree) * (64 * ws.eps * xp.linalg.diagonal(gram) + ws.eps**2)
            )
            series = solve(xp.sum(mixing * (problem.target @ columns), axis=0)[:, None])
            if self.ridge < ws.eps**0.5:  # near an exact fit, win back what the normal equations lose
                rest = problem.target - (mixing * series.mT) @ columns.mT
                series = series + solve(xp.sum(mixing * (rest @ columns), axis=0)[:, None])
            self.series = xp.reshape(series, (count, degree))
        self.branches = xp.sum(self.pure * self.series, axis=-1)  # (M', r)
        self.residual = problem.target - self.outputs @ self.branches.mT
        self.sizes = norm(self.branches, -2)
        self.error, self.size = float(norm(norm(self.residual))), float(norm(self.sizes))
        self.cost = restrained_cost(self.error, self.size, self.restraint)

    @property
    def count(self) -> int:
        return int(self.inputs.shape[1])

    def left_over(self) -> Array:
        """The coefficients (outputs, M) that the branches do not account for."""
        return (
            self.problem.coefficients
            - self.outputs @ (self.problem.monomials.factors(self.series) * self.values).mT
        )

    def linearize(self) -> Callable[[float], "BranchFit"]:
        """Each column of the Jacobian is a Kronecker product, so its Gram matrix is a product of two."""
        problem, ws, xp = self.problem, self.problem.ws, self.problem.ws.xp
        layout = problem.monomials.layout
        (dim, count), outputs, degree = self.inputs.shape, self.outputs.shape[0], problem.monomials.degree
        width, ridge = dim + degree + outputs, self.restraint * self.error**2
        slopes = xp.permute_dims(ws.gather(self.values.mT, layout.lowered) * layout.exponents, (1, 0, 2))
        slopes = slopes * problem.monomials.factors(self.series)[..., None]
        slopes = xp.reshape(problem.measured(xp.reshape(slopes, (-1, count * dim))), (-1, count, dim))
        shapes = xp.broadcast_to(self.branches[..., None], (*self.branches.shape, outputs))
        right = xp.reshape(xp.concat([slopes, self.pure, shapes], axis=-1), (-1, count * width))
        own = xp.broadcast_to(self.outputs[..., None], (outputs, count, dim + degree))
        across = ws.eye(outputs)[:, None, :] - self.outputs[..., None] * self.outputs.mT
        left = xp.reshape(xp.concat([own, across], axis=-1), (outputs, count * width))

        gram = (right.mT @ right) * (left.mT @ left) * (1 + ridge * _same_branch(problem, count, width))
        pull = xp.sum(right * _repeated(problem, self.branches, width), axis=0)
        pull = pull * xp.sum(left * _repeated(problem, self.outputs, width), axis=0)
        descent = xp.sum(left * (self.residual @ right), axis=0) - ridge * pull
        # Directions are damped in proportion to their branch. The polynomials are linear, and are not.
        turning = (ws.arange(width) < dim) | (ws.arange(width) >= dim + degree)
        weights = xp.reshape((self.sizes[:, None] ** 2 + 1e-4 * self.error**2) * ws.cast(turning), (-1,))
        floor = 4 * ws.eps * xp.linalg.diagonal(gram) + ws.eps**2

        def step(damping: float) -> BranchFit:
            solve = ws.backend.factorize(gram + ws.eye(count * width) * (damping * weights + floor))
            change = xp.reshape(solve(descent[:, None]), (count, width)).mT
            moved, mixed = self.inputs + change[:dim, :], self.outputs + change[dim + degree :, :]
            return replace(self, inputs=unit_columns(moved), outputs=unit_columns(mixed), ridge=ridge)

        return step


def pure_terms(problem: Problem, values: Array) -> Array:
    """(v.w)^k as the problem measures it, (M', r, degree), from the monomials' `values` (M, r) at each v."""
    xp, layout, count = problem.ws.xp, problem.monomials.layout, values.shape[1]
    terms = (values * layout.multinomials[:, None])[..., None] * layout.degrees[:, None, :]
    measured = problem.measured(xp.reshape(terms, (values.shape[0], count * terms.shape[-1])))
    return xp.reshape(measured, (measured.shape[0], *terms.shape[1:]))


def _repeated(problem: Problem, columns: Array, times: int) -> Array:
    return problem.ws.gather(columns, problem.ws.arange(columns.shape[1] * times) // times)


def _same_branch(problem: Problem, count: int, width: int) -> Array:
    owner = problem.ws.arange(count * width) // width
    return problem.ws.cast(owner[:, None] == owner)
