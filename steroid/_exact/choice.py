"""When an exact sum comes from the paper's tree, and when from elimination or interpolation."""

from steroid._core.errors import InputError
from steroid._exact.elimination import term_count
from steroid._exact.interpolation import MAX_ORDER
from steroid._exact.steroid.plan import Options, most_terms
from steroid._tensor import tables

METHODS = ("auto", "tree", "elimination", "interpolation")

SLOW_TREE = 10_000  # unique entries; its time grows as their square
CHEAP_TREE = 1000  # likewise, where a short sum matters: the basic fit's time grows as their cube
CLEARLY_SHORTER = 0.75  # times as many terms
_ACCURATE_ORDER = 5  # above it, elimination's weights cost one or two digits beside interpolation's


def may_interpolate(order: int, options: Options) -> bool:
    return options.method in ("auto", "interpolation") and _obstacle("interpolation", order, options) is None


def interpolates(dim: int, order: int, options: Options) -> bool:
    """For a tensor that fills this space."""
    start = CHEAP_TREE if options.fit == "basic" or options.sparse else SLOW_TREE
    due = options.method == "interpolation" or (order > 2 and tables.count(dim, order) >= start)
    return due and may_interpolate(order, options)


def may_eliminate(dim: int, order: int, options: Options) -> bool:
    """Whether "auto" may take it in place of a sum of N terms, for a tensor that fills this space."""
    is_allowed = (
        options.method == "auto" and not options.must_span and not _obstacle("interpolation", order, options)
    )
    return (
        is_allowed
        and 2 < order <= _ACCURATE_ORDER
        and term_count(dim, order) <= CLEARLY_SHORTER * tables.count(dim, order)
    )


def likely_method(dim: int, order: int, options: Options) -> str:
    """What a generic tensor gets."""
    if options.method != "auto":
        return options.method
    if may_eliminate(dim, order, options) and (options.fit == "basic" or interpolates(dim, order, options)):
        return "elimination"
    return "interpolation" if interpolates(dim, order, options) else "tree"


def require_possible(dim: int, order: int, options: Options) -> None:
    method = options.method
    if method in ("elimination", "interpolation") and (obstacle := _obstacle(method, order, options)):
        raise InputError(f"method={method!r} cannot be used with {obstacle}; use method='tree'")
    if (
        method == "elimination"
        and options.fit == "basic"
        and term_count(dim, order) > tables.count(dim, order)
    ):
        raise InputError(
            f"at n={dim}, d={order}, method='elimination' may give more than the N terms of fit='basic'; "
            "leave out one of the two"
        )


def widest_result(dim: int, order: int, options: Options) -> int:
    """A bound on the terms, whatever subspace the tensor lies in."""
    size, by_tree = tables.count(dim, order), most_terms(dim, order, options)
    if options.method in ("elimination", "interpolation"):
        return size if options.method == "interpolation" else term_count(dim, order)
    return max(size, min(by_tree, 3 * SLOW_TREE)) if interpolates(dim, order, options) else by_tree


def _obstacle(method: str, order: int, options: Options) -> str | None:
    obstacles = {
        f"orders above {MAX_ORDER}": order > MAX_ORDER and method == "interpolation",
        f"solver={options.solver!r}": options.solver != "auto",
        "exhaustive=True": options.exhaustive,
        "max_passes": options.max_passes is not None,
        "fit='sparse'": options.fit == "sparse",
        "fit='nonnegative' at an even order": options.fit == "nonnegative" and order % 2 == 0,
    }
    return next((name for name, applies in obstacles.items() if applies), None)
