"""Batches of independent problems, and the loop that lets each of them stop by itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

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
    return batch.combine(lambda array: ws.take(array, rows, 0))


def concat(ws: Workspace, batches: Sequence[B]) -> B:
    """One batch from several. Arrays whose last axes differ are padded with zeros."""
    first, *others = batches
    return first.combine(lambda *arrays: ws.xp.concat(padded_alike(ws, arrays)), *others) if others else first


def in_order(ws: Workspace, parts: Sequence[tuple[Array, B]]) -> B:
    """The whole batch, from parts that each come with their rising rows of it."""
    rows, batches = zip(*parts, strict=True)
    whole: B = concat(ws, batches)
    return take(ws, whole, ws.xp.argsort(ws.xp.concat(rows))) if len(parts) > 1 else whole


def choose(ws: Workspace, mask: Array, chosen: B, otherwise: B) -> B:
    """Each batch element from `chosen` where `mask` (B,) holds, padded as by `concat`."""

    def pick(first: Array, second: Array) -> Array:
        if first is second:
            return first
        if first.shape != second.shape:
            first, second = padded_alike(ws, (first, second))
        return ws.xp.where(mask[(..., *[None] * (first.ndim - 1))], first, second)

    return chosen.combine(pick, otherwise)


def padded_alike(ws: Workspace, arrays: Sequence[Array]) -> list[Array]:
    width = max(array.shape[-1] for array in arrays)
    return [ws.pad(array, width) if array.ndim > 1 else array for array in arrays]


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
    if cases.shape[0] == 1:
        yield int(cases[0]), ws.arange(1)
        return
    cases = xp.astype(cases, xp.int64)
    for case in sorted(ws.backend.to_host(xp.unique_values(cases)).tolist()):
        yield case, xp.nonzero(cases == case)[0]


def by_group(ws: Workspace, batch: B, cases: Array, function: Callable[[int, B], B]) -> B:
    """``function(case, its batch elements)`` for each distinct case among `cases` (B,), joined in order."""
    found = list(groups(ws, cases))
    if len(found) == 1:
        return function(found[0][0], batch)
    return in_order(ws, [(rows, function(case, take(ws, batch, rows))) for case, rows in found])


def repeat(ws: Workspace, batch: B, batch_size: int, tries: int) -> B:
    """Several starts are more batch elements: the whole batch, `tries` times over."""
    return batch if tries == 1 else take(ws, batch, ws.arange(tries * batch_size) % batch_size)


def iterate(
    ws: Workspace, state: B, advance: Callable[[B], B], done: Callable[[B], Array], steps: int, every: int = 1
) -> B:
    """Advance until every batch element is done, or for `steps`. Finished batch elements leave the arrays.

    They do not leave at once, so `advance` must keep a finished batch element as it is. The device is asked
    who is done at most `every` so many steps.
    """
    next_read = 0
    places = ws.arange(done(state).shape[0])
    finished: list[tuple[Array, B]] = []
    for step in range(steps):
        if step == next_read:
            next_read += every + step // _READ_SPACING
            going = ~done(state)
            count = int(ws.count(going))
            if count == 0:
                break
            if count <= _STAYING * places.shape[0]:
                order = true_first(ws, going)
                finished.append((ws.take(places, order[count:], 0), take(ws, state, order[count:])))
                state, places = take(ws, state, order[:count]), ws.take(places, order[:count], 0)
        state = advance(state)
    return in_order(ws, [*finished, (places, state)])
