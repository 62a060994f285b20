"""`steroid identify`: a NARX model from files of signals, one for each record."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

from steroid._cli.sources import request_of
from steroid._core.errors import InputError
from steroid._io.load import read_signals
from steroid._io.request import Account
from steroid._sysid.api import fit_narx
from steroid._sysid.model import NarxModel
from steroid._sysid.signals import regressor_names


def identify(options: Namespace, tell: Callable[[Account], None]) -> NarxModel:
    inputs, outputs = (
        tuple(name.strip() for name in names.split(",")) for names in (options.inputs, options.outputs)
    )
    if len(set(inputs + outputs)) < len(inputs + outputs):
        raise InputError("--inputs and --outputs must name different signals")
    tables = []
    for path in (options.file, *options.more):
        tables.append(read_signals(path, request := request_of(options, columns=inputs + outputs)))
        tell(request.account)
    model = fit_narx(
        [table[:, : len(inputs)] for table in tables],
        [table[:, len(inputs) :] for table in tables],
        **{
            name: getattr(options, name)
            for name in ("input_lags", "output_lags", "degree", "branches", "validation", "effort")
        },
        progress=sys.stderr.isatty(),
    )
    variables = (*regressor_names(outputs, model.output_lags), *regressor_names(inputs, model.input_lags))
    return replace(
        model, decoupling=replace(model.decoupling, variables=variables), inputs=inputs, outputs=outputs
    )
