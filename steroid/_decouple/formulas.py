"""Branches as text."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from steroid._core.arrays import HostArray, divide
from steroid._core.workspace import ROUND_OFF
from steroid._decouple.branches import Branches


def formulas(
    branches: Branches, linear_map: HostArray, variables: Sequence[str], eps: float, may_shift: bool = True
) -> str:
    """If it `may_shift`, each branch's argument gets the constant that makes the text shortest."""
    arguments, series, outputs = stages(_simplest(branches, eps**0.7) if may_shift else branches, linear_map)
    lines = []
    formula = partial(_formula, eps=eps)
    for j, (argument, row) in enumerate(zip(arguments, series, strict=True), start=1):
        lines.append(f"z{j} = {formula(argument, ['', *variables])}")
        powers = ["", f"z{j}", *(f"z{j}^{k}" for k in range(2, len(row)))]
        lines.append(f"g{j} = {formula(row, powers)}")
    names = ["", *variables, *(f"g{j + 1}" for j in range(len(series)))]
    return "\n".join(lines + [f"f{i} = {formula(row, names)}" for i, row in enumerate(outputs, start=1)])


def stages(branches: Branches, linear_map: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """The three stages, each with its constants in the first column. The last also takes the inputs."""
    input_map, bias, series, output_map, offset = branches
    return np.column_stack([bias, input_map]), series, np.column_stack([offset, linear_map, output_map])


def _simplest(branches: Branches, noise: float) -> Branches:
    """Each branch with the shift that leaves fewest terms: its own, none, or one that centres it."""
    series = branches.branch_coefficients
    rows = np.arange(branches.length)
    degrees = np.where(series != 0, np.arange(series.shape[1]), 0).max(axis=1)
    centres = -divide(series[rows, degrees - 1], degrees * series[rows, degrees])
    centres[degrees <= 1] = 0.0
    shifts = np.array([0 * centres, branches.bias, centres])
    options = [_shifted(branches, shift, noise) for shift in shifts]
    lengths = [
        np.count_nonzero(np.column_stack([option.branch_coefficients, option.bias]), axis=1)
        for option in options
    ]
    best = shifts[np.argmin(lengths, axis=0), rows]
    return _shifted(branches, best, noise) if best.any() else branches


def _shifted(branches: Branches, points: HostArray, noise: float) -> Branches:
    """Whatever cancels down to the noise of its parts is zero."""
    moved = branches.around(points)
    parts = Branches(*map(np.abs, branches)).around(np.abs(points))
    parts = parts._replace(bias=np.abs(branches.bias))
    return Branches(
        *(
            np.where(np.abs(array) > noise * size, array, 0.0)
            for array, size in zip(moved, parts, strict=True)
        )
    )


def _number(value: float, eps: float) -> str:
    """Short where only round-off is lost. Otherwise in full, since six digits can make a model diverge."""
    short = f"{value:.6g}"
    if abs(float(short) / value - 1) <= min(ROUND_OFF * eps, 2e-7):
        return short
    return f"{value:.{1 - int(np.log10(eps))}g}"


def _formula(factors: HostArray, names: list[str], eps: float) -> str:
    pairs = zip(factors, names, strict=False)
    terms = [f"{_number(factor, eps)}*{name}".rstrip("*") for factor, name in pairs if factor]
    text = " + ".join(term.replace("1*", "", 1) if term.startswith(("1*", "-1*")) else term for term in terms)
    return text.replace("+ -", "- ") or "0"
