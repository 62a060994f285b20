"""Choosing lags, by the held-out free runs of linear models.

An *order* k with a *dead time* D means the lags y(t-1) to y(t-k), and u(t-D) to u(t-D-k+1). Each input has
its own dead time. Least squares on one step suggests those, and free runs then move them a little. A linear
model can be blind to lags that only branches use, so some common orders also stay on the shortlist.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._sysid.problem import EXACT
from steroid._sysid.signals import Delays, lags_for

# Each further order costs a linear fit, and is one more chance to fit the held-out data by luck.
_ORDERS = (1, 2, 3, 4, 6, 8, 12)
_COMMON_ORDERS = (2, 4, 6)
_MOST_LISTED = 3
# A held-out error of this many standard deviations of the output is hardly better than its mean's.
_BLIND = 0.85
# The lags of all inputs together in a model without feedback. More would cover slower plants, and fit more
# noise.
_MEMORY = 24
# A further regressor must lower the error by this factor.
_PRICE = 1.015
# The longest dead time, in steps and as a share of the shortest record; and that of all inputs together.
_LONGEST = 100
_LONGEST_SHARE = 0.1
_ALL_TOGETHER = 400
# The moves of a dead time that are tried, and the most rounds of them.
_MOVES = (-1, 1, -3, 3)
_ROUNDS = 3
# Least squares needs no more steps than these.
_ENOUGH = 8192


class Structure(NamedTuple):
    outputs: Delays
    inputs: Delays

    @property
    def size(self) -> int:
        return sum(map(len, self.outputs + self.inputs))


class Wishes(NamedTuple):
    """For each channel, the caller's lags, or None if they are to be chosen."""

    outputs: tuple[tuple[int, ...] | None, ...]
    inputs: tuple[tuple[int, ...] | None, ...]

    @property
    def are_complete(self) -> bool:
        return None not in self.outputs + self.inputs

    def filled(self, order: int, dead_times: tuple[int, ...], has_feedback: bool = True) -> Structure:
        fed_back = tuple(range(1, order + 1)) if has_feedback else ()
        outputs = (fed_back if lags is None else lags for lags in self.outputs)
        inputs = (
            tuple(range(dead_time, dead_time + order)) if lags is None else lags
            for lags, dead_time in zip(self.inputs, dead_times, strict=True)
        )
        return Structure(tuple(outputs), tuple(inputs))


def shortlist(
    wishes: Wishes, outputs: HostArray, inputs: HostArray, shortest: int, score: Callable[[Structure], float]
) -> list[Structure]:
    """Return a few structures, the best first.

    Parameters
    ----------
    outputs, inputs : arrays, shape (channels, T)
        One record to fit on, in standard units.
    shortest : int
        The length of the shortest record.
    score : callable
        The held-out error of a linear model; infinite if the data are too few for it.
    """
    scores: dict[Structure, float] = {}

    def priced(choice: tuple[int, tuple[int, ...]]) -> float:
        structure = wishes.filled(*choice)
        if structure not in scores:
            scores[structure] = score(structure)
        return scores[structure] * _PRICE**structure.size

    longest = int(min(_LONGEST, _LONGEST_SHARE * shortest, _ALL_TOGETHER / len(inputs)))
    suggest = _DeadTimes(outputs[:, -_ENOUGH:], inputs[:, -_ENOUGH:], longest)
    at_once = (0,) * len(inputs)
    order, dead_times = min(((k, times) for k in _ORDERS for times in (at_once, suggest(k))), key=priced)
    for _ in range(_ROUNDS):
        choices = [(k, dead_times) for k in (order, *_ORDERS)]
        choices += [(order, moved) for moved in _moved(dead_times, longest)]
        best = min(choices, key=priced)
        if best == choices[0]:
            break
        order, dead_times = best

    structures = [wishes.filled(order, dead_times)]
    if scores[structures[0]] > EXACT:
        # If a linear model explains little, what it prefers means nothing. The output may then be an even
        # function of a filtered input, as after a rectifier. Past outputs do not show that filter's state,
        # but many past inputs do.
        if scores[structures[0]] > _BLIND:
            long_memory = wishes.filled(max(1, _MEMORY // len(inputs)), at_once, has_feedback=False)
            structures = [long_memory] if np.isfinite(score(long_memory)) else []
        for common in _COMMON_ORDERS:
            # Spare lags go before the dead time too, since the linear model may have put that too late.
            earlier = tuple(max(0, time - max(0, common - order + 1) // 2) for time in dead_times)
            choice = min([(common, at_once), (common, earlier)], key=priced)
            if np.isfinite(priced(choice)):
                structures.append(wishes.filled(*choice))
    return list(dict.fromkeys(structures))[:_MOST_LISTED] or [wishes.filled(order, dead_times)]


def _moved(dead_times: tuple[int, ...], longest: int) -> list[tuple[int, ...]]:
    """The dead times with one of them moved a little, in each way."""
    return [
        (*dead_times[:channel], time + move, *dead_times[channel + 1 :])
        for channel, time in enumerate(dead_times)
        for move in _MOVES
        if 0 <= time + move <= longest
    ]


class _DeadTimes:
    """Those with which one step is predicted best. One Gram matrix of all lags serves for every choice."""

    def __init__(self, outputs: HostArray, inputs: HostArray, longest: int) -> None:
        self.longest = longest
        self.fed = lags_for((tuple(range(max(_ORDERS) + 1)),) * len(outputs))
        self.driven = lags_for((tuple(range(longest + max(_ORDERS))),) * len(inputs))
        rows = np.vstack([self.fed.of(outputs), self.driven.of(inputs)])[:, longest:]
        self.gram = rows @ rows.T + 1e-10 * rows.shape[1] * np.eye(len(rows))

    def __call__(self, order: int) -> tuple[int, ...]:
        dead_times = np.zeros(self.driven.channels.max() + 1, int)
        # One input moves at a time. The second sweep lets the first ones answer to the later.
        for channel in np.tile(np.arange(len(dead_times)), min(2, len(dead_times))):
            choices = np.tile(dead_times, (self.longest + 1, 1))
            choices[:, channel] = np.arange(self.longest + 1)
            dead_times = choices[np.argmin([self._error(order, choice) for choice in choices])]
        return tuple(dead_times.tolist())

    def _error(self, order: int, dead_times: HostArray) -> float:
        after_dead_time = self.driven.delays - dead_times[self.driven.channels]
        is_used = np.r_[
            (self.fed.delays > 0) & (self.fed.delays <= order),
            (after_dead_time >= 0) & (after_dead_time < order),
        ]
        [targets] = np.nonzero(self.fed.delays == 0)
        products = self.gram[is_used][:, targets]
        explained = products * np.linalg.solve(self.gram[np.ix_(is_used, is_used)], products)
        return float(np.sum(self.gram[targets, targets]) - np.sum(explained))
