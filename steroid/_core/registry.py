"""Backends by name. A backend's library is imported only when that backend is chosen."""

import os
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from threading import RLock

from steroid._core.arrays import Array, library
from steroid._core.errors import BackendError, InputError
from steroid._core.portable import PortableBackend
from steroid._core.protocol import Backend

_loaded: dict[str, Backend] = {"portable": PortableBackend()}
_lock = RLock()
if hasattr(os, "register_at_fork"):  # so that no child inherits the lock from a thread that it does not have
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def register_backend(name: str, backend: Backend) -> None:
    """Make a backend available as ``backend=name``.

    Parameters
    ----------
    name : str
        A name not yet in use. A backend named after an array library is the default for its arrays.
    backend : Backend
        As a rule, an instance of a subclass of `PortableBackend`.

    See Also
    --------
    PortableBackend : The class to derive from.
    available_backends : Those that can be used here.

    Examples
    --------
    >>> import steroid
    >>> steroid.register_backend("plain", steroid.PortableBackend())
    >>> steroid.decompose([3.0, 4.0], backend="plain").weights.round(6)
    array([5.])
    """
    if not isinstance(name, str) or not name:
        raise InputError(f"a backend's name must be a non-empty string, not {name!r}")
    with _lock:
        if name in backend_names():
            raise BackendError(f"a backend named {name!r} is already registered")
        _loaded[name] = _checked(backend)


def available_backends() -> list[str]:
    """List the backends that can run here.

    Each one is loaded to find out, so this imports PyTorch and CuPy where they are installed.

    Returns
    -------
    list of str
        Sorted names, each valid as ``backend=``.

    See Also
    --------
    register_backend : Add one.

    Examples
    --------
    >>> import steroid
    >>> {"numpy", "portable"} <= set(steroid.available_backends())
    True
    """
    return [name for name in backend_names() if why_unavailable(name) is None]


def backend_names() -> list[str]:
    return sorted({*_loaded, *_advertised()})


def why_unavailable(name: str) -> str | None:
    try:
        resolve(name)
    except BackendError as error:
        return str(error)
    return None


def resolve(choice: str | Backend) -> Backend:
    if not isinstance(choice, str):
        return _checked(choice)
    if choice not in _loaded:
        with _lock:
            _loaded[choice] = _loaded.get(choice) or _load(choice)
    return _loaded[choice]


def native_backend(array: Array) -> Backend:
    """The backend named after the array's library, or else the portable one."""
    name = library(array)
    return resolve(name if name in _loaded or name in _advertised() else "portable")


@cache
def _advertised() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="steroid.backends")}


def _load(name: str) -> Backend:
    if name not in _advertised():
        raise BackendError(f"unknown backend {name!r}; the backends are {', '.join(backend_names())}")
    try:
        target = _advertised()[name].load()
    except ImportError as error:
        raise BackendError(
            f"backend {name!r} could not be imported ({error}); install {error.name or name} to use it"
        ) from error
    return _checked(target() if isinstance(target, type) else target)


def _checked(backend: object) -> Backend:
    if isinstance(backend, type) or not isinstance(backend, Backend):
        raise BackendError(
            f"{backend!r} is not a backend; pass a name, or an instance of a subclass of PortableBackend"
        )
    return backend
