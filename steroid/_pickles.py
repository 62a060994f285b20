"""What keeps pickles loadable when modules move, since a pickle names the module of each class."""

import sys
from typing import Any, Self

# Modules that pickles of release 0f26cf7 name, and where their contents are now.
_MOVED = {
    "_base.errors": "steroid",
    "_decompose.paper": "steroid",
    "_decompose.result": "steroid",
    "_files.load": "steroid._io.load",
    "_files.save": "steroid",
    "_kernels.portable": "steroid",
    "_kernels.protocol": "steroid",
    "_kernels.registry": "steroid",
    "_low_rank.eigenpairs": "steroid",
    "_tensors.entries": "steroid._tensor.entries",
    "_tensors.symmetric": "steroid",
}


class _PublicModule(str):
    """A public module's name, which as a key of `sys.modules` finds the module that defines a public class.

    A class's `__module__` has two readers. Pickles and `torch.serialization.add_safe_globals` use its text,
    and what users have saved says "steroid". `inspect.getsource` looks it up, and needs the defining module.
    """

    defining: str

    def __new__(cls, public: str, defining: str) -> Self:
        name = super().__new__(cls, public)
        name.defining = defining
        return name

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defining)

    def __hash__(self) -> int:
        return hash(self.defining)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def keep_loadable() -> None:
    """Let old pickles find their classes."""
    sys.modules.update({f"steroid.{old}": sys.modules[new] for old, new in _MOVED.items()})


def publish(module: dict[str, Any]) -> None:
    """Given a public module's globals, let new pickles name that module and no private one."""
    for item in filter(callable, map(module.get, module["__all__"])):
        first_line = vars(item).get("__firstlineno__")  # from Python 3.13, which forgets it with the module
        item.__module__ = _PublicModule(module["__name__"], item.__module__)
        if first_line:
            item.__firstlineno__ = first_line  # type: ignore[attr-defined]
