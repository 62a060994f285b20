"""`steroid identify`: a NARX model from files of signals, one for each record."""

import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from steroid._cli.sources import request_of
from steroid._core.errors import InputError
from steroid._io.load import read_signals
from steroid._io.request import Account
from steroid._io.save import replacing
from steroid._sysid.api import fit_narx
from steroid._sysid.model import NarxModel
from steroid._sysid.signals import Signals, signals_of

LANGUAGES = {".c": "c", ".m": "matlab", ".py": "python"}


def read_records(
    paths: Sequence[str], options: Namespace, tell: Callable[[Account], None]
) -> tuple[Signals, Signals]:
    """Return the inputs and the outputs of these files."""
    inputs, outputs = (
        tuple(name.strip() for name in names.split(",")) for names in (options.inputs, options.outputs)
    )
    if len(set(inputs + outputs)) < len(inputs + outputs):
        raise InputError("--inputs and --outputs must name different signals")
    tables = []
    for path in paths:
        request = request_of(options, columns=inputs + outputs)
        tables.append(read_signals(path, request))
        tell(request.account)
    return (
        signals_of([table[:, : len(inputs)] for table in tables], "u", inputs),
        signals_of([table[:, len(inputs) :] for table in tables], "y", outputs),
    )


def identify(inputs: Signals, outputs: Signals, options: Namespace) -> NarxModel:
    names = ("input_lags", "output_lags", "degree", "branches", "validation", "effort")
    settings = {name: getattr(options, name) for name in names}
    return fit_narx(inputs, outputs, **settings, progress=sys.stderr.isatty())


def write_code(path: Path, model: NarxModel) -> None:
    with replacing(path) as file:
        file.write(model.to_code(LANGUAGES[path.suffix.lower()]).encode())
