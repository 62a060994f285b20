"""Batches of independent problems, and the loop that lets each of them stop by itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from steroid._core.arrays import Array
from steroid._core.workspace import Workspace

# Finished batch elements leave once the rest are this share: moving them costs about half a step.
_STAYING = 0.75
_READ_SPACING = 8  # after k steps the device is read only every k / 8 steps, so a straggler costs few reads


@dataclass(frozen=True, eq=False)
class Batch:
    """A record whose arrays all have the batch elements along their first axis.

    Other fields are common to all.
    """

    def combine(self, function: Callable[..., Array], *others: Self) -> Self:
        """A batch of ``function(array, *the others' arrays)`` for each array."""
        fields, unchanged = [], True
        for name in self.__dataclass_fields__:
            new = own = getattr(self, name)
            if isinstance(own, Batch):
                new = own.combine(function, *[getattr(other, name) for other in others])
            elif hasattr(own, "shape"):
                new = function(own, *[getattr(other, name) for other in others])
            fields.append(new)
            unchanged = unchanged and new is own
        # An unchanged record keeps what it has cached.
        return self if unchanged else type(self)(*fields)


B = TypeVar("B", bound=Batch)


def true_first(ws: Workspace, mask: Array) -> Array:
    """The order along the last axis that puts the true entries first, and otherwise changes nothing."""
    return ws.xp.argsort(ws.xp.astype(~mask, ws.xp.int8), axis=-1, stable=True)


def take(ws: Workspace, batch: B, rows: Array) -> B:
    return batch.combine(lambda array: ws.take(array, rows, axis=0))


def concat(ws: Workspace, batches: Sequence[B]) -> B:
    first, *others = batches
    return first.combine(lambda *arrays: ws.xp.concat(arrays, axis=0), *others) if others else first


def choose(ws: Workspace, mask: Array, chosen: B, otherwise: B) -> B:
    """Each batch element from `chosen` where `mask` (B,) holds."""

    def pick(first: Array, second: Array) -> Array:
        return (
            first if first is second else ws.xp.where(mask[(..., *[None] * (first.ndim - 1))], first, second)
        )

    return chosen.combine(pick, otherwise)


def split(ws: Workspace, batch: B, mask: Array) -> tuple[B | None, B | None]:
    """The batch elements for which `mask` (B,) holds, and the rest. None stands for no batch elements."""
    count = int(ws.count(mask))
    if count in (0, mask.shape[0]):
        return (batch, None) if count else (None, batch)
    order = true_first(ws, mask)
    return take(ws, batch, order[:count]), take(ws, batch, order[count:])


def update(ws: Workspace, batch: B, mask: Array, function: Callable[[B], B]) -> B:
    """The batch with `function` applied to just the batch elements for which `mask` (B,) holds."""
    chosen, rest = split(ws, batch, mask)
    if chosen is None or rest is None:
        return batch if chosen is None else function(batch)
    return take(ws, concat(ws, [function(chosen), rest]), ws.xp.argsort(true_first(ws, mask)))


def groups(ws: Workspace, cases: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct case among `cases` (B,), with the rows that have it."""
    xp = ws.xp
    cases = xp.astype(cases, xp.int64)
    for case in sorted(ws.backend.to_host(xp.unique_values(cases)).tolist()):
        yield case, xp.nonzero(cases == case)[0]


def repeat(ws: Workspace, batch: B, batch_size: int, tries: int) -> B:
    """Several starts are more batch elements: the whole batch, `tries` times over."""
    return batch if tries == 1 else take(ws, batch, ws.arange(tries * batch_size) % batch_size)


def by_element(ws: Workspace, values: Array, batch_size: int) -> Array:
    """One value for each start (ways * B,), as (B, ways)."""
    return ws.xp.reshape(values, (-1, batch_size)).mT


def iterate(
    ws: Workspace, state: B, advance: Callable[[B], B], done: Callable[[B], Array], steps: int, every: int = 1
) -> B:
    """Advance until every batch element is done, or for `steps`. Finished batch elements leave the arrays.

    They do not leave at once, so `advance` must keep a finished batch element as it is. The device is asked
    who is done at most `every` so many steps.
    """
    xp, next_read = ws.xp, 0
    places = ws.arange(done(state).shape[0])
    finished: list[tuple[Any, Array]] = []
    for step in range(steps):
        if step == next_read:
            next_read += every + step // _READ_SPACING
            going = ~done(state)
            count = int(ws.count(going))
            if count == 0:
                break
            if count <= _STAYING * places.shape[0]:
                order = true_first(ws, going)
                finished.append((take(ws, state, order[count:]), xp.take(places, order[count:])))
                state, places = take(ws, state, order[:count]), xp.take(places, order[:count])
        state = advance(state)
    if not finished:
        return state
    states, rows = zip(*finished, (state, places), strict=True)
    result: B = take(ws, concat(ws, states), xp.argsort(xp.concat(rows)))
    return result
