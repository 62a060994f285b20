"""Short, readable accounts of results."""

from typing import Any, TypeAlias

import numpy as np

from steroid._cli.images import FRAMES
from steroid._core.arrays import HostArray
from steroid._core.status import Status, describe_status
from steroid._decouple.result import Decoupling
from steroid._dispatch.decomposition import Decomposition
from steroid._eigenpairs.result import ZEigenpairs

Result: TypeAlias = Decomposition | Decoupling | ZEigenpairs

_SHOWN = 8
_MEANINGS = {
    Status.LOCAL_OPTIMUM: "no small change fits better",
    Status.REGULARIZED: "the best terms would diverge, so their weights are held back",
    Status.EFFORT_SPENT: "a limit on the work ended it; raise --effort or --max-passes",
    Status.ROUND_OFF: "the sum is exact but for round-off",
}


def length_of(result: Result) -> dict[str, int]:
    if isinstance(result, Decoupling):
        return {"branches": len(result.bias)}
    return {"terms" if isinstance(result, Decomposition) else "pairs": result.vectors.shape[-1]}


def summarize(result: Result, seconds: float, variables: tuple[str, ...]) -> str:
    if isinstance(result, ZEigenpairs):
        facts, details = _eigenpairs(result)
    else:
        facts, details = _decomposition(result) if isinstance(result, Decomposition) else _decoupling(result)
        met = np.asarray(result.converged)
        verdict = f"{met.sum()} of {met.size} within" if met.ndim else "within" if met else "above"
        doubt = np.max(getattr(result, "residual_uncertainty", 0), initial=0)
        estimate = f" +- {doubt:.0e}, estimated" if doubt else ""
        facts["residual"] = f"{np.max(result.residual, initial=0):.2e}{estimate} ({verdict} the tolerance)"
        facts["status"] = _status(np.asarray(result.status))
    return _text(({"inputs": ", ".join(variables)} if variables else {}) | facts, seconds, details)


def summarize_image(found: dict[str, Any], seconds: float) -> str:
    def listed(**phrases: str) -> str:
        return "".join(f", {found[name]:,} {phrase}" for name, phrase in phrases.items() if found.get(name))

    facts = {
        "input": f"taken as {found['basis']} in {FRAMES[found['frame']]}, by its {found['kind']}",
        "output": f"in {FRAMES[found['output_frame']]}",
        "voxels": f"{found['solved']:,} of {found['voxels']:,} solved"
        + listed(masked="outside the mask", empty="empty", not_finite="skipped for NaN or infinity"),
    }
    if "fibres" in found:
        learnt = f"the strongest fibres are {found['strongest']:.3g} long; a single one is "
        learnt += f"{found['response']['width']:.0f} degrees wide, and one term leaves "
        learnt += f"{found['single_residual']:.0%} of it"
        label = "response" if found["response_was_read"] else "learnt"
        facts[label] = learnt if found["strongest"] else "nothing, since no voxel has a dominant fibre"
        names = ("none", "one", "two", "three")
        facts["fibres"] = ", ".join(
            f"{name} in {voxels:,}" for name, voxels in zip(names, found["fibres"], strict=True)
        )
        return _text(facts, seconds, [])
    facts["peaks"] = f"{found['peaks']:,}" + listed(
        negative="negative ones left out",
        regularized="voxels with regularised weights",
        effort_spent="voxels ran out of effort",
        unsaturated="voxels may have more (raise --effort)",
    )
    return _text(facts, seconds, ["These need not be fibres. 'steroid peaks' finds how many each voxel has."])


def _status(status: HostArray) -> str:
    meaning = None if status.ndim else _MEANINGS.get(Status(int(status)))
    return describe_status(status) + (f" ({meaning})" if meaning else "")


def _text(facts: dict[str, str], seconds: float, details: list[str]) -> str:
    facts["time"] = f"{seconds:.3g} s"
    return "\n".join(
        [*(f"{name:<10}{fact}" for name, fact in facts.items()), *([""] if details else []), *details]
    )


def _eigenpairs(result: ZEigenpairs) -> tuple[dict[str, str], list[str]]:
    *batch, _, pairs = result.vectors.shape
    unsaturated = np.size(result.saturated) - np.count_nonzero(result.saturated)
    for_whom = f" for {unsaturated}" if batch else ""
    search = f"ran out of effort{for_whom}; raise --effort"
    facts = {"search": search if unsaturated else "new starts had stopped finding new pairs"}
    if result.complete is not None:
        facts["complete"] = "yes: every complex pair is accounted for" if result.complete else "not proved"
    if result.bound is not None:
        facts["bound"] = _bound(np.asarray(result.bound), result.values)
    if batch:
        return {"batch": " x ".join(map(str, batch)), "pairs": f"up to {pairs} each"} | facts, []
    values = result.values[~np.isnan(result.values)]
    dim = len(result.vectors)
    rows = _vector_table("value", values, result.vectors, "pairs")
    for at, index in enumerate(
        np.asarray(result.morse_indices)[: min(len(values), _SHOWN)].tolist(), start=1
    ):
        rows[at] += "   " + {-1: "degenerate", 0: "minimum", dim - 1: "maximum"}.get(
            index, f"saddle of index {index}"
        )
    return {"pairs": str(len(values))} | facts, rows


def _bound(bound: HostArray, values: HostArray) -> str:
    """Whether it meets the first value, as far as the precision can tell."""
    gaps = np.abs(bound - values[..., 0])
    is_met = gaps <= max(1e-7, 100 * float(np.finfo(values.dtype).eps)) * np.abs(bound)
    if bound.ndim:
        return f"proves the first value the global extreme for {is_met.sum()} of {is_met.size}"
    return f"{bound:.9g} (" + (
        "the first value is the global extreme)" if is_met else f"{gaps:.1e} beyond the first value)"
    )


def _decomposition(result: Decomposition) -> tuple[dict[str, str], list[str]]:
    *batch, dim, terms = result.vectors.shape
    facts = {"tensor": f"dimension {dim}, order {result.order}"}
    facts |= {"method": str(result.method), "terms": str(terms)}
    if batch:
        return facts | {"terms": f"up to {terms} each", "batch": " x ".join(map(str, batch))}, []
    if result.rank_lower_bound is None:
        facts["passes"] = str(result.passes)
    elif result.converged and terms == result.rank_lower_bound:
        facts["terms"] += " (provably the fewest)"
    else:
        facts["terms"] += f" (the tolerance needs at least {result.rank_lower_bound})"
    return facts, _vector_table("weight", result.weights, result.vectors, "terms")


def _vector_table(title: str, numbers: HostArray, vectors: HostArray, things: str) -> list[str]:
    rows = [
        f"{number:>13.6g}  "
        + " ".join(f"{entry:7.4f}" for entry in vector[:_SHOWN])
        + (" ..." if len(vector) > _SHOWN else "")
        for number, vector in zip(numbers[:_SHOWN], vectors.T, strict=False)
    ]
    return [f"{title:>13}   vector", *rows, *_more(len(numbers), things)] if rows else []


def _decoupling(result: Decoupling) -> tuple[dict[str, str], list[str]]:
    outputs, branches = result.output_map.shape
    facts = {"outputs": str(outputs), "branches": str(branches)}
    formulas = str(result).splitlines()
    return facts, formulas if branches <= _SHOWN else formulas[: 2 * _SHOWN] + _more(branches, "branches")


def _more(count: int, things: str) -> list[str]:
    return (
        [f"... and {count - _SHOWN} more {things}; -o OUT or --json gives them all"] if count > _SHOWN else []
    )
