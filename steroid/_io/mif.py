"""MRtrix's image format: a text header up to END, and then the numbers in any order of the axes."""

import re
from typing import IO, NamedTuple

import numpy as np

from steroid._core.arrays import HostArray

MAGIC = b"mrtrix image"

_LONGEST_HEADER = 2**24  # bytes
_TYPE = re.compile(r"(uint|int|float)(8|16|32|64)(le|be)?")


class MifHeader(NamedTuple):
    shape: tuple[int, ...]
    ranks: tuple[int, ...]  # of each axis in the file, where 0 runs fastest
    is_reversed: tuple[bool, ...]
    affine: HostArray  # (4, 4), with the voxels' sizes
    dtype: np.dtype[np.generic] = np.dtype("<f4")  # bool for single bits
    offset: int = 0
    scaling: tuple[float, float] = (0.0, 1.0)  # an offset and a factor

    @classmethod
    def read(cls, file: IO[bytes]) -> "MifHeader":
        """Raises ValueError if it is damaged."""
        file.seek(0)
        fields: dict[str, list[list[str]]] = {}
        while (line := file.readline(_LONGEST_HEADER).decode("latin-1")).strip() != "END":
            if not line or file.tell() > _LONGEST_HEADER:
                raise ValueError("its header has no END")
            key, _, value = line.partition("#")[0].partition(":")
            fields.setdefault(key.strip().lower(), []).append(value.replace(",", " ").split())
        if missing := [
            key for key in ("dim", "vox", "layout", "datatype", "file") if not fields.get(key, [0])[0]
        ]:
            raise ValueError(f"its header has no {missing[0]}")
        shape = tuple(map(int, fields["dim"][0]))
        layout = fields["layout"][0]
        name, *offset = fields["file"][0]
        ranks = tuple(abs(int(rank)) for rank in layout)
        if len(shape) < 3 or min(shape) < 1 or len(set(ranks)) != len(shape) or len(ranks) != len(shape):
            raise ValueError(f"it has the dim {shape} and the layout {','.join(layout)}")
        if name != "." or not offset:
            raise ValueError("its numbers are in another file; join them with mrconvert")
        affine = np.eye(4)
        sizes = np.array(fields["vox"][0][:3], float)
        # Without a transform, MRtrix puts the middle of the image at the origin.
        affine[:3, 3] = -(np.array(shape[:3]) - 1) / 2 * sizes
        affine[:3] = np.array(fields.get("transform", affine)[:3], float).reshape(3, 4)
        affine[:3, :3] *= sizes
        shift, factor = map(float, fields.get("scaling", [["0", "1"]])[0])
        is_reversed = tuple(rank.startswith("-") for rank in layout)
        return cls(
            shape,
            ranks,
            is_reversed,
            affine,
            _dtype(fields["datatype"][0][0]),
            int(offset[0]),
            (shift, factor),
        )

    def for_volumes(self, volumes: int | None) -> "MifHeader":
        """That of a float32 image on this grid, stored alike, with one whole volume after another."""
        more = () if volumes is None else (volumes,)
        ranks = (*np.argsort(np.argsort(self.ranks[:3])).tolist(), 3)[: 3 + len(more)]
        return MifHeader(
            self.shape[:3] + more, ranks, (*self.is_reversed[:3], False)[: len(ranks)], self.affine
        )

    def write(self, file: IO[bytes]) -> int:
        """Returns where the numbers start."""
        sizes = np.linalg.norm(self.affine[:3, :3], axis=0)
        layout = (
            f"{'-' if flag else '+'}{rank}" for rank, flag in zip(self.ranks, self.is_reversed, strict=True)
        )
        lines = [
            MAGIC.decode(),
            f"dim: {','.join(map(str, self.shape))}",
            f"vox: {','.join(map(str, [*sizes.tolist(), 1][: len(self.shape)]))}",
            f"layout: {','.join(layout)}",
            "datatype: Float32LE",
            *(f"transform: {','.join(map(str, row))}" for row in (self.affine[:3] / [*sizes, 1]).tolist()),
        ]
        text = "\n".join(lines)
        offset = (len(text) // 16 + 3) * 16
        file.write(f"{text}\nfile: . {offset}\nEND\n".encode().ljust(offset, b"\0"))
        return offset

    def as_stored(self) -> tuple[tuple[int, ...], HostArray]:
        """The grid and the affine for the three axes in the order and the sense in which they are stored."""
        axes = np.argsort(self.ranks[:3])
        change = np.eye(4)
        for axis in np.flatnonzero(self.is_reversed[:3]):
            change[axis, axis] = -1
            change[axis, 3] = self.shape[axis] - 1
        return tuple(self.shape[axis] for axis in axes), (self.affine @ change)[:, [*axes, 3]]


def _dtype(name: str) -> np.dtype[np.generic]:
    if name.lower() == "bit":
        return np.dtype(bool)
    if not (match := _TYPE.fullmatch(name.lower())) or match[0].startswith("float8"):
        raise ValueError(f"its datatype {name} is not one of real numbers")
    order = {"le": "<", "be": ">", None: "="}[match[3]]
    dtype: np.dtype[np.generic] = np.dtype(f"{order}{match[1][0]}{int(match[2]) // 8}")
    return dtype
