"""`--plot`: a result's picture as a file, with no screen."""

from pathlib import Path
from typing import Any

import numpy as np

from steroid._core.extras import import_extra
from steroid._io.save import replacing, writable


def picture_path(path: str | None) -> Path | None:
    """Checked before the work, as is matplotlib."""
    if path is None:
        return None
    import_extra("matplotlib", "plot").use("agg")
    return writable(path, (".png", ".pdf", ".svg"))


def save_picture(path: Path, drawn: Any) -> None:
    """`drawn` is what a `plot` method returns: a figure, or one or more Axes."""
    with replacing(path) as file:
        np.ravel(drawn)[0].figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
