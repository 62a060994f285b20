"""Optional libraries, imported when first used."""

from importlib import import_module
from typing import Any

from steroid._core.errors import BackendError


def import_extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise BackendError(f"{module} could not be imported ({error}); {install_hint(extra)}") from error


def install_hint(extra: str) -> str:
    return f"install steroid's '{extra}' extra: pip install '.[{extra}]' in a clone of steroid"
