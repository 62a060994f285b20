"""Make steroid/_linear/patterns.json: the vectors of `method="interpolation"`, for each order and support.

Any generic vectors give an exact sum. These are tuned, by gradient descent on the whole solve, for small
weights on random tensors. At order 8 that gains a factor of three over pivoted QR, which gives the start.
"""

import json
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import qr

from steroid._exact.interpolation import _entries, _supports
from steroid._tensor import tables

# For each order: the dimension to tune at, and the number of starts.
SETTINGS = {1: (1, 1), 2: (20, 2), 3: (30, 6), 4: (20, 8), 5: (15, 6), 6: (13, 4), 7: (12, 2), 8: (11, 1)}
CANDIDATES, STEPS = 4000, 300

rng = np.random.default_rng(0)


class Level:
    """The supports of one size."""

    def __init__(self, dim, order, size):
        parts, supports = _entries(size, order), _supports(dim, size)
        self.positions = [torch.tensor(tables.positions_on(supports, part, dim).T) for part in parts]
        self.exponents = [torch.tensor(tables.exponents_of(part, size)).double() for part in parts]
        generic = rng.standard_normal((size, CANDIDATES))
        crowd = np.sign(generic) * (1 + np.abs(generic) * np.linspace(0, 2, CANDIDATES))
        crowd /= np.linalg.norm(crowd, axis=0)
        pivots = qr(crowd[parts[0]].prod(axis=1), mode="r", pivoting=True)[1]
        self.vectors = torch.tensor(crowd[:, pivots[: len(parts[0])]], requires_grad=True)

    def solve(self, rest):
        """The L1 norm of these supports' weights, and what they leave."""
        unit = self.vectors / self.vectors.norm(dim=0)
        own, lower = (
            (powers @ unit.abs().log()).exp() * (1 - 2 * (powers @ (unit < 0).double() % 2))
            for powers in self.exponents
        )
        weights = rest[self.positions[0]] @ own.inverse().T
        return weights.abs().sum(), rest.index_add(0, self.positions[1].ravel(), -(weights @ lower.T).ravel())


def tuned(dim, order):
    levels, costs = [Level(dim, order, size) for size in range(1, order + 1)], []
    optimiser = torch.optim.Adam([level.vectors for level in levels])
    for step, rate in enumerate(np.geomspace(0.03, 0.002, STEPS)):
        # In turn, random entries and a tensor that is random in the Frobenius norm.
        scales = tables.scales(dim, order)
        entries = rng.standard_normal(len(scales)) / scales ** (step % 2)
        cost, rest = 0, torch.tensor(entries / np.linalg.norm(entries * scales))
        for level in reversed(levels):
            own, rest = level.solve(rest)
            cost = cost + own
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        cost.log().backward()
        optimiser.step()
        costs.append(cost.item())
    patterns = [(level.vectors / level.vectors.norm(dim=0)).detach().numpy() for level in levels]
    return np.mean(costs[-STEPS // 5 :]), [pattern.T.round(3).tolist() for pattern in patterns]


lines = []
for order, (dim, starts) in SETTINGS.items():
    cost, patterns = min(tuned(dim, order) for _ in range(starts))
    print(f"order {order}: weights of {cost:.1f} at n={dim}", flush=True)
    lines += [f'"{order},{size}": {json.dumps(rows)}' for size, rows in enumerate(patterns, start=1)]
Path(__file__).parents[1].joinpath("steroid/_linear/patterns.json").write_text(
    "{\n" + ",\n".join(lines) + "\n}\n"
)
