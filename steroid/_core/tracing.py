"""What must be known about PyTorch's tracers before any backend is chosen. PyTorch is never imported here."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from steroid._core.errors import BackendError

CANNOT_TRACE = (
    "steroid's work depends on the values of its input, so it cannot be exported, traced or functionalized; "
    "call it outside that part of the model. torch.compile does work"
)

T = TypeVar("T", bound=Callable[..., Any])


def untraced(item: T) -> T:
    """A public function, or a class's public methods, that `torch.compile` calls and does not look into.

    Inside, loops end when the data says so and tables are built in NumPy. Neither can be compiled.
    """
    if inspect.isclass(item):
        for name, element in list(vars(item).items()):
            if name.startswith("_") and name not in ("__init__", "__call__"):
                continue
            if isinstance(element, classmethod):
                setattr(item, name, classmethod(untraced(element.__func__)))
            elif isinstance(element, property) and name == "values":
                setattr(item, name, property(untraced(element.fget)))  # type: ignore[type-var]
            elif inspect.isfunction(element):
                setattr(item, name, untraced(element))
        return item

    disabled: list[Callable[..., Any]] = []

    @wraps(item)
    def call(*args: Any, **options: Any) -> Any:
        if not disabled:
            if "torch._dynamo" not in sys.modules:
                return item(*args, **options)
            disabled.append(sys.modules["torch"].compiler.disable(_disabled)(item, call))
        return disabled[0](*args, **options)

    call._torchdynamo_disable = True  # type: ignore[attr-defined]  # the caller's graph breaks here
    return call  # type: ignore[return-value]


def _disabled(function: Callable[..., Any], wrapper: Callable[..., Any]) -> Any:
    """All wrappers share one code object, which would otherwise be compiled anew for each of them."""
    sys.modules["torch._dynamo"].eval_frame.skip_code(wrapper.__code__)
    return sys.modules["torch"].compiler.disable(function)


def require_values(array: Any) -> None:
    """Refuse the stand-ins that tracers pass, before anything that is made from them can be cached."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(array, torch.Tensor):
        return
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")  # what exporting traces with
    is_traced = torch.jit.is_tracing() or (proxies is not None and proxies.get_proxy_mode() is not None)
    if is_traced or array.is_meta or hasattr(array, "fake_mode"):
        raise BackendError(CANNOT_TRACE)
