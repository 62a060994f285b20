"""Short, readable accounts of results."""

import numpy as np

from steroid._decouple.result import Decoupling
from steroid._objects.decomposition import Decomposition

_SHOWN = 8


def summarize(result: Decomposition | Decoupling, seconds: float) -> str:
    facts, details = _decomposition(result) if isinstance(result, Decomposition) else _decoupling(result)
    met = np.asarray(result.converged)
    verdict = f"{met.sum()} of {met.size} within" if met.ndim else "within" if met else "above"
    facts["residual"] = f"{np.max(result.residual, initial=0):.2e} ({verdict} the tolerance)"
    facts["time"] = f"{seconds:.3g} s"
    return "\n".join(
        [*(f"{name:<10}{fact}" for name, fact in facts.items()), *([""] if details else []), *details]
    )


def _decomposition(result: Decomposition) -> tuple[dict[str, str], list[str]]:
    *batch, dim, terms = result.vectors.shape
    facts = {"tensor": f"dimension {dim}, order {result.order}", "terms": str(terms)}
    if batch:
        return facts | {"terms": f"up to {terms} each", "batch": " x ".join(map(str, batch))}, []
    if result.rank_lower_bound is None:
        facts["passes"] = str(result.passes)
    elif result.converged and terms == result.rank_lower_bound:
        facts["terms"] += " (provably the fewest)"
    else:
        facts["terms"] += f" (the tolerance needs at least {result.rank_lower_bound})"
    rows = [
        f"{weight:>13.6g}  "
        + " ".join(f"{entry:7.4f}" for entry in vector[:_SHOWN])
        + " ..." * (dim > _SHOWN)
        for weight, vector in zip(result.weights[:_SHOWN], result.vectors.T, strict=False)
    ]
    return facts, [f"{'weight':>13}   vector", *rows, *_more(terms, "terms")] if rows else []


def _decoupling(result: Decoupling) -> tuple[dict[str, str], list[str]]:
    outputs, branches = result.output_map.shape
    facts = {"inputs": ", ".join(result.variables), "outputs": str(outputs), "branches": str(branches)}
    formulas = str(result).splitlines()
    return facts, formulas if branches <= _SHOWN else formulas[: 2 * _SHOWN] + _more(branches, "branches")


def _more(count: int, things: str) -> list[str]:
    return (
        [f"... and {count - _SHOWN} more {things}; -o OUT or --json gives them all"] if count > _SHOWN else []
    )
