"""The weights of a decomposition, and the branches of a decoupling."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._plots.canvas import new_axes

_PANELS_PER_ROW = 4
_MOST_PANELS = 24
_VISIBLE = 1e-17  # an exact zero has no place on a logarithmic axis
_NOISE_SHOWN = 20  # singular values, at the least


def plot_decomposition(
    weights: HostArray, history: Sequence[float], spectrum: HostArray | None, ax: Any
) -> Any:
    if ax is None:
        ax = new_axes(1, 2, width=4.2)[0]
    panels = np.ravel(ax)
    if len(panels) not in (1, 2):
        raise InputError(f"ax must be one Axes or a pair, not {len(panels)}")
    numbers = np.arange(1, len(weights) + 1)
    for label, marker, chosen in (("positive", "o", weights > 0), ("negative", "x", weights < 0)):
        if chosen.any():
            panels[0].semilogy(numbers[chosen], abs(weights[chosen]), marker, markersize=4, label=label)
    _label(panels[0], "Weights", "term", "|weight|", len(weights))
    if len(weights):
        panels[0].legend()
    if len(panels) == 2 and spectrum is not None:
        _plot_spectrum(panels[1], spectrum, len(weights))
    elif len(panels) == 2:
        visible = np.maximum(history, _VISIBLE)
        panels[1].semilogy(np.arange(1, len(history) + 1), visible, "o-")
        _label(panels[1], "Residual by pass", "pass", "relative residual", len(history))
    return ax


def _plot_spectrum(panel: Any, spectrum: HostArray, rank: int) -> None:
    shown = np.maximum(spectrum[: 3 * rank + _NOISE_SHOWN], _VISIBLE)
    panel.semilogy(np.arange(1, len(shown) + 1), shown, "o", markersize=4)
    panel.axvline(rank + 0.5, color="C3", linestyle="--", label=f"rank {rank}")
    _label(panel, "Spectrum", "number", "singular value", len(shown))
    panel.legend()


def plot_values(values: HostArray) -> Any:
    panel = new_axes(1, 1, width=4.8)[0, 0]
    panel.plot(np.arange(1, len(values) + 1), values, "o")
    _label(panel, "Eigenvalues", "pair", "value", len(values))
    return panel


def plot_branches(arguments: HostArray, values: HostArray, ax: Any) -> Any:
    """Draw column j of `values` against column j of `arguments`: one panel each, or all on one Axes."""
    count = arguments.shape[1]
    if ax is None:
        wanted = count if 0 < count <= _MOST_PANELS else 1
        grid = new_axes(-(-wanted // _PANELS_PER_ROW), min(wanted, _PANELS_PER_ROW), width=3.4).ravel()
        for unused in grid[wanted:]:
            unused.remove()
        ax = grid[:wanted]
    panels = np.ravel(ax)
    if len(panels) not in (1, count):
        raise InputError(f"ax must be one Axes, or one for each of the {count} branches, not {len(panels)}")
    for j in range(count):
        panel = panels[j % len(panels)]
        panel.plot(arguments[:, j], values[:, j], label=f"g{j + 1}")
        if len(panels) == count:
            panel.set(title=f"Branch {j + 1}", xlabel=f"z{j + 1}", ylabel=f"g{j + 1}(z{j + 1})")
    if len(panels) < count:
        panels[0].set(title="Branches", xlabel="z", ylabel="g(z)")
        if count <= _MOST_PANELS:
            panels[0].legend()
    return ax


def plot_path(parameters: Sequence[int], residuals: Sequence[float], lengths: Sequence[int], ax: Any) -> Any:
    ax = new_axes(1, 1, width=4.8)[0, 0] if ax is None else ax
    visible = np.maximum(residuals, _VISIBLE)
    ax.semilogy(parameters, visible, "o-")
    for length, *point in zip(lengths, parameters, visible, strict=True):
        ax.annotate(str(length), point, xytext=(4, 4), textcoords="offset points")
    ax.set(title="Fits by their number of branches", xlabel="parameters", ylabel="relative residual")
    ax.margins(0.1)
    return ax


def plot_identification(
    excerpt: HostArray,
    names: Sequence[str],
    errors: tuple[HostArray, HostArray],
    chosen: int,
    is_held_out: bool,
) -> tuple[Any, Any]:
    """Draw outputs and their run (2, T, o), and errors (sizes, o) with the `chosen` number of branches.

    Return the figure, and a free panel for the branches if there are any.
    """
    grid = new_axes(len(names) + 1, 2, width=4.6, height=2.8)
    by_output = excerpt.transpose(2, 0, 1)
    for row, name, (measured, simulated) in zip(grid, names, by_output, strict=False):
        panel = _widened(row)
        panel.plot(measured, color="0.65", linewidth=2, label="measured")
        panel.plot(simulated, linewidth=0.7, label="simulated")
        error = simulated - measured + measured.mean()
        panel.plot(error, color="C3", linewidth=0.7, label="error, about the mean")
        panel.set_ylabel(name, parse_math=False)
        panel.set(xlabel="step of the held-out data" if is_held_out else "step", xlim=(0, len(measured)))
    grid[0, 0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)

    by_size = grid[-1, 0] if chosen else _widened(grid[-1])
    for number, name in enumerate(names):
        for kind, style, curves in zip(("training", "validation"), ("o-", "s--"), errors, strict=True):
            visible = np.maximum(curves[:, number], _VISIBLE)
            by_size.semilogy(visible, style, color=f"C{number}", markersize=4, label=f"{kind}, {name}")
    by_size.axvline(chosen, color="0.65", zorder=0, label="chosen")
    by_size.set(title="Free-run error by size", xlabel="branches", ylabel="RMS error")
    by_size.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    for text in by_size.legend(fontsize="small").get_texts():
        text.set_parse_math(False)
    return grid[0, 0].figure, grid[-1, 1] if chosen else None


def _widened(row: Any) -> Any:
    """The first of two panels, once it has taken the place of both."""
    panel, spare = row
    spare.remove()
    panel.set_subplotspec(panel.get_gridspec()[panel.get_subplotspec().rowspan.start, :])
    return panel


def _label(panel: Any, title: str, xlabel: str, ylabel: str, count: int) -> None:
    margin = max(0.5, 0.02 * count)
    panel.set(title=title, xlabel=xlabel, ylabel=ylabel, xlim=(1 - margin, max(count, 1) + margin))
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
