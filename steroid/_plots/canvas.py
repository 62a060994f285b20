"""New figures. Matplotlib is imported only here, and only when one is wanted."""

from typing import Any

from steroid._core.extras import import_extra


def new_axes(rows: int, columns: int, width: float, height: float = 3, **settings: str) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    size = (width * columns, height * rows)
    return pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, subplot_kw=settings
    )[1]
