"""What the command line suggests."""

import sys

from steroid._core import compiled
from steroid._core.extras import install_hint


def field_backend(chosen: str | None, batch_size: int, dim: int, order: int) -> str | None:
    """One backend for all parts of a field. If the compiled one would help and is missing, say so."""
    if chosen is not None or not compiled.repays_loading(batch_size, dim, order):
        return chosen
    if compiled.is_installed():
        return compiled.NAME
    print(
        f"steroid: a field this large is several times faster with Numba; {install_hint('fast')}",
        file=sys.stderr,
    )
    return None
