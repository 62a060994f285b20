"""When an exact sum comes from the paper's tree, and when from interpolation."""

from steroid._core.errors import InputError
from steroid._exact.interpolation import MAX_ORDER
from steroid._exact.steroid.plan import Options, most_terms
from steroid._tensor import tables

METHODS = ("auto", "tree", "interpolation")

SLOW_TREE = 10_000  # unique entries; its time grows as their square
CHEAP_TREE = 1000  # likewise, where a short sum matters: the basic fit's time grows as their cube


def may_interpolate(order: int, options: Options) -> bool:
    return options.method != "tree" and _obstacle(order, options) is None


def interpolates(dim: int, order: int, options: Options) -> bool:
    """For a tensor that fills this space."""
    start = CHEAP_TREE if options.fit == "basic" or options.sparse else SLOW_TREE
    due = options.method == "interpolation" or (order > 2 and tables.count(dim, order) >= start)
    return due and may_interpolate(order, options)


def require_possible(order: int, options: Options) -> None:
    if options.method == "interpolation" and (obstacle := _obstacle(order, options)):
        raise InputError(f"method='interpolation' cannot be used with {obstacle}; use method='tree'")


def widest_result(dim: int, order: int, options: Options) -> int:
    """A bound on the terms, whatever subspace the tensor lies in."""
    size, by_tree = tables.count(dim, order), most_terms(dim, order, options)
    if options.method == "interpolation":
        return size
    return max(size, min(by_tree, 3 * SLOW_TREE)) if interpolates(dim, order, options) else by_tree


def _obstacle(order: int, options: Options) -> str | None:
    obstacles = {
        f"orders above {MAX_ORDER}": order > MAX_ORDER,
        f"solver={options.solver!r}": options.solver != "auto",
        "exhaustive=True": options.exhaustive,
        "max_passes": options.max_passes is not None,
        "fit='sparse'": options.fit == "sparse",
        "fit='nonnegative' at an even order": options.fit == "nonnegative" and order % 2 == 0,
    }
    return next((name for name, applies in obstacles.items() if applies), None)
