"""The route from a equilibrated map to its branches: what is split off, searched for, or written long."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import TooLargeError
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._core.seeded import gaussian
from steroid._core.workspace import Workspace
from steroid._decouple.branches import Branches, joined, with_linear_part
from steroid._decouple.closed_forms import by_monomials, by_powers, from_fit
from steroid._decouple.measure import on_coefficients
from steroid._decouple.problem import Problem, TableProblem
from steroid._decouple.search import BranchSearch
from steroid._decouple.terms import TermList
from steroid._decouple.units import Units
from steroid._decouple.values import ValueProblem

_SMALL_TABLE = 2000  # monomials. A larger table pays only for a map that has
_DENSE_ENOUGH = 20  # one in so many of them,
_LARGEST_TABLE = 50_000  # or for an approximation, which has no other way
_MOST_SAMPLES = 20_000  # that a fit to the values looks at
_SPARSE = 2  # times the table: with more branches before merging, the monomials' own form cannot win
_EXACT = 10  # times the default tolerance
_POINTS_PER_UNKNOWN = 4
_VALUES_NOISE = 4096  # times eps: what a fit to values leaves where a formula has a zero


@dataclass
class Route:
    """Its answer is a path of ever longer fits, and the last of them is the result.

    Only if `whole_path` does the path have every length.
    """

    ws: Workspace
    tol: float
    effort: float
    budget: Budget
    progress: Progress
    whole_path: bool = False
    gave_up: bool = False  # some part is in a long form, for want of a short one

    def path(self, terms: TermList, samples: HostArray | None, most: int | None) -> list[Branches]:
        varying = terms.varying()
        largest_table = _SMALL_TABLE if most is None else _LARGEST_TABLE
        searchable = samples is not None or _is_tabled(varying, largest_table)
        known = self._without_search(varying, most, searchable)
        if known is not None:
            known = _with_constants(known, terms)
            if not searchable:
                lengths = range(1, min(most or 0, known.length) + 1)
                return [known.only(slice(length)) for length in lengths] or [known]
            if known.length > (most or known.length):
                known = None
        if known is not None and self._wants_exact and not self.whole_path:
            return [known]
        return self._searched(terms, samples, most, known)

    def pure_powers(self, terms: TermList, samples: HostArray | None) -> Branches:
        return by_powers(
            TableProblem(self.ws, terms, samples, self.budget), self.tol, self.budget, self.progress
        )

    @property
    def _wants_exact(self) -> bool:
        return self.tol <= _EXACT * self.ws.default_tol

    def _without_search(self, terms: TermList, most: int | None, searchable: bool) -> Branches | None:
        """Branches within the tolerance, if they need no search of the whole."""
        if terms.inputs == 1 or terms.degree == 1:
            return by_monomials(terms, self.ws.eps, self.budget)
        groups = terms.groups()
        if len(groups) > 1 or len(groups[0]) < len(terms.powers):
            return (
                self._by_groups(terms, groups)
                if not searchable or len(groups) <= (most or len(groups))
                else None
            )
        return None if searchable else self._sparse(terms)

    def _by_groups(self, terms: TermList, groups: list[HostArray]) -> Branches:
        """A group's linear terms may fit into its own branches, or be cheaper to share with the others."""
        options = [self._joined(terms, groups)]
        nonlinear = [group[terms.degrees[group] > 1] for group in groups]
        if options[0].length > len(groups) and sum(map(len, nonlinear)) < sum(map(len, groups)):
            options.append(self._joined(terms, nonlinear))
        return min(options, key=lambda option: option.length)

    def _joined(self, terms: TermList, groups: list[HostArray]) -> Branches:
        """Each group by itself. The terms that are in none are linear."""
        parts, shape = [], (len(terms.coefficients), terms.inputs)
        for group in groups:
            own, inputs, outputs = terms.only(group).compacted()
            parts.append(self._answer(own).widened(inputs, outputs, shape))
        rest = terms.only(np.delete(np.arange(len(terms.powers)), np.concatenate(groups)))
        return with_linear_part(joined(parts), rest.linear_part(), self.ws.eps)

    def _answer(self, terms: TermList) -> Branches:
        part = Route(self.ws, self.tol, self.effort, self.budget, self.progress)
        branches = part.path(terms, None, None)[-1]
        self.gave_up |= part.gave_up
        return branches

    def _sparse(self, terms: TermList) -> Branches:
        """For a group with few of very many monomials: sparse directions, or else one degree at a time."""
        if found := self._sparse_directions(terms):
            return found
        layers = [
            np.flatnonzero(terms.degrees == degree) for degree in np.unique(terms.degrees) if degree > 1
        ]
        if len(layers) > 1:
            return self._shortest(lambda: self._joined(terms, layers), lambda: self._long_form(terms))
        self.gave_up = True
        return self._long_form(terms)

    def _sparse_directions(self, terms: TermList) -> Branches | None:
        """Directions from the derivatives, fitted on generic points and then checked on the coefficients."""
        count = _POINTS_PER_UNKNOWN * min(terms.inputs, len(terms.powers)) * (terms.inputs + terms.degree)
        with suppress(TooLargeError):
            self.budget.require(24 * count * terms.inputs, "the points")
            problem = ValueProblem(self.ws, terms, np.sin(2 * gaussian((count, terms.inputs))), whiten=False)
            if fit := self._search(problem).at_once(len(terms.powers)):
                found = from_fit(fit, _VALUES_NOISE)._replace(offset=np.zeros(problem.outputs))
                units = Units(np.ones(terms.inputs), np.ones(problem.outputs))
                return found if on_coefficients(terms, found, units).equilibrated <= self.tol else None
        return None

    def _searched(
        self, terms: TermList, samples: HostArray | None, most: int | None, known: Branches | None
    ) -> list[Branches]:
        problem: Problem
        if samples is not None and terms.table_size > _SMALL_TABLE:
            problem = ValueProblem(self.ws, terms, samples[:: -(-len(samples) // _MOST_SAMPLES)])
        else:
            problem = TableProblem(self.ws, terms, samples, self.budget)
        search, size = self._search(problem), terms.table_size
        limit = min(most or size, size)
        if known is None and (fit := search.at_once(limit)):
            known = from_fit(fit)
        # Few samples may be met by fewer branches than the polynomials themselves have.
        is_fewest = self._wants_exact or (known is not None and known.length <= search.lower_bound)
        is_final = is_fewest and not self.whole_path and (samples is None or not search.is_small)
        path: list[Branches] = []
        in_strides = is_final and known is None and most is None and samples is None
        if in_strides and (fit := search.in_strides(search.lower_bound if search.is_small else limit)):
            known = from_fit(fit)
        if not (is_final and known) and (search.is_small or not in_strides):
            bounded = most is None or most >= size or (known is not None and not self.whole_path)
            fit = search.one_by_one(limit if known is None else known.length - 1, bounded=bounded)
            path = [from_fit(own) for own in search.path[: max(0, fit.count - 1)] if self.whole_path]
            if bool(search.succeeds(fit)[0]):
                known = from_fit(fit)
            elif fit.count:
                path.append(from_fit(fit))
        allowed = known.length - 1 if known else most
        if allowed is None or allowed >= max(1, search.lower_bound):
            known = self._or_long_form(problem, terms, known, allowed)
        return path if known is None else [*path[: max(0, known.length - 1)], known]

    def _or_long_form(
        self, problem: Problem, terms: TermList, known: Branches | None, allowed: int | None
    ) -> Branches | None:
        """A form that needs no search, if it has no more branches than `allowed`."""
        builders: list[Callable[[], Branches]] = []
        # Each mixed monomial takes several branches, so that way pays only for a sparse map.
        if (
            not isinstance(problem, TableProblem)
            or len(terms.powers) * 2 ** (terms.degree - 1) < _SPARSE * terms.table_size
        ):
            builders.append(lambda: self._long_form(terms))
        if isinstance(problem, TableProblem):
            builders.append(lambda: by_powers(problem, self.tol, self.budget, self.progress))
        if allowed is None:
            self.gave_up = True
            return self._shortest(*builders)
        with suppress(TooLargeError):
            return found if (found := self._shortest(*builders)).length <= allowed else known
        return known

    def _long_form(self, terms: TermList) -> Branches:
        return _with_constants(by_monomials(terms.varying(), self.ws.eps, self.budget), terms)

    def _shortest(self, *builders: Callable[[], Branches]) -> Branches:
        found, refusals = [], []
        for build in builders:
            try:
                found.append(build())
            except TooLargeError as error:
                refusals.append(error)
        if not found:
            raise refusals[-1]
        return min(found, key=lambda option: option.length)

    def _search(self, problem: Problem) -> BranchSearch:
        return BranchSearch(problem, self.tol, self.effort, self.budget, self.progress)


def _with_constants(branches: Branches, terms: TermList) -> Branches:
    """Branches for the varying terms, as a result for them all."""
    return branches.largest_first()._replace(offset=branches.offset + terms.constants())


def _is_tabled(terms: TermList, largest: int) -> bool:
    return terms.table_size <= max(largest, _DENSE_ENOUGH * len(terms.powers))
