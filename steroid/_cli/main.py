"""The `steroid` command: read a file, call the library, report."""

import json
import math
import os
import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from steroid._cli.arguments import build_parser
from steroid._cli.check import check, environment
from steroid._cli.hints import field_backend
from steroid._cli.image_terms import write_terms
from steroid._cli.peaks import write_peaks
from steroid._cli.summary import Result, length_of, summarize, summarize_image
from steroid._core.errors import BackendError, ConvergenceWarning, InputError
from steroid._core.registry import backend_names, why_unavailable
from steroid._decompose.api import decompose
from steroid._decouple.api import decouple
from steroid._eigenpairs.api import z_eigenpairs
from steroid._io.load import load, load_samples
from steroid._io.records import to_json
from steroid._io.request import Request
from steroid._io.save import save, writable
from steroid._io.volumes import is_volume
from steroid._low_rank.api import low_rank
from steroid._polynomials.map import PolynomialMap
from steroid._tensor.symmetric import SymmetricTensor

CHECK_FAILED, BAD_INPUT, MISSED_TOLERANCE, TOO_LARGE, NO_BACKEND, INTERRUPTED = 1, 2, 3, 4, 5, 130

_OPTIONS = "symmetrize|index_base|variables?|order|dim|decimal|basis|layout|kind|rank"


def main(argv: Sequence[str] | None = None) -> int:
    try:
        options = build_parser().parse_args(argv)
        return _list_backends(options) if options.command == "backends" else _run(options)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        return _report(error, BAD_INPUT)
    except MemoryError as error:
        return _report(error, TOO_LARGE)
    except BackendError as error:
        return _report(error, NO_BACKEND)
    except KeyboardInterrupt:
        return _report("interrupted", INTERRUPTED)


def _run(options: Namespace) -> int:
    _require_other_output(options)
    if options.command == "peaks" or is_volume(options.file):
        return _run_on_image(options)
    if any(getattr(options, name, None) for name in ("source", "basis", "frame", "mask")):
        raise InputError("--source, --basis, --frame and --mask are for images")
    if options.output is not None:
        writable(options.output)
    caught: list[type] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = partial(_show_warning, caught)
        request = {name: getattr(options, name) for name in Request._fields if name in options}
        source = load(options.file, **request, progress=sys.stderr.isatty())
        start = time.perf_counter()
        result = _solve(source, options)
    seconds = time.perf_counter() - start
    if options.output is not None:
        save(options.output, result)
    variables = source.variables if isinstance(source, PolynomialMap) else ()
    if options.json:
        found = {"variables": variables} if variables else {}
        print(json.dumps(length_of(result) | found | {"seconds": seconds} | to_json(result)), flush=True)
    else:
        print(summarize(result, seconds, variables), flush=True)
    warned = ConvergenceWarning in caught
    fixed_size = any(getattr(options, name, None) for name in ("rank", "branches"))
    missed = warned and not fixed_size and not np.all(getattr(result, "converged", True))
    return MISSED_TOLERANCE if missed else 0


def _show_warning(caught: list[type], message: object, category: type, *_: object) -> None:
    """At once, since a warning about noise may be a reason to interrupt."""
    caught.append(category)
    _report(message, 0)


def _run_on_image(options: Namespace) -> int:
    start = time.perf_counter()
    counts = (write_peaks if options.command == "peaks" else write_terms)(options, sys.stderr.isatty())
    seconds = time.perf_counter() - start
    print(json.dumps(counts | {"seconds": seconds}) if options.json else summarize_image(counts, seconds))
    return 0


def _require_other_output(options: Namespace) -> None:
    sources, targets = (
        [path for name in names if (path := getattr(options, name, None))]
        for names in (("file", "samples", "mask"), ("output", "counts", "plot"))
    )
    if len(set(map(os.path.realpath, targets))) < len(targets):
        raise InputError("each output needs a name of its own")
    for source, target in product(filter(os.path.exists, sources), filter(os.path.exists, targets)):
        if os.path.samefile(source, target):
            raise InputError(f"{target} is an input file; choose another name for the output")


def _solve(source: object, options: Namespace) -> Result:
    common: dict[str, Any] = {name: getattr(options, name) for name in ("tol", "backend", "max_memory")}
    common["progress"] = sys.stderr.isatty()
    if isinstance(source, Result):
        raise InputError(f"{options.file} holds a saved result, not a tensor or polynomials")
    if options.command == "decouple":
        if not isinstance(source, PolynomialMap):
            raise InputError(f"{options.file} holds a tensor, not polynomials; use decompose or low-rank")
        samples = (
            None
            if options.samples is None
            else load_samples(options.samples, source.variables, options.decimal)
        )
        return decouple(
            source,
            options.branches,
            method=options.method,
            linear=options.linear,
            samples=samples,
            effort=options.effort,
            **common,
        )
    tensor = SymmetricTensor.from_polynomial(source) if isinstance(source, PolynomialMap) else source
    common["workers"] = options.workers
    if isinstance(tensor, SymmetricTensor):
        common["backend"] = field_backend(
            options.backend, math.prod(tensor._numbers.shape[:-1]), tensor.dim, tensor.order
        )
    if options.command == "low-rank":
        return low_rank(
            tensor, options.rank, nonnegative=options.nonnegative, effort=options.effort, **common
        )
    if options.command == "eigenpairs":
        return z_eigenpairs(
            tensor,
            options.count,
            which=options.which,
            certify=options.certify,
            effort=options.effort,
            **common,
        )
    own = {name: getattr(options, name) for name in ("method", "fit", "solver", "exhaustive", "max_passes")}
    return decompose(tensor, **own, **common)


def _list_backends(options: Namespace) -> int:
    problems = {name: why_unavailable(name) for name in backend_names()}
    listing: dict[str, Any] = {
        name: {"available": why is None, "reason": why} for name, why in problems.items()
    }
    if not options.json:
        for name, why in problems.items():
            print(f"{name:<10}" + ("available" if why is None else f"not available: {why.splitlines()[0]}"))
    outcomes = []
    if options.check:
        print(f"\n{environment()}\n", file=sys.stderr if options.json else sys.stdout)
        for outcome in check([name for name, why in problems.items() if why is None and name != "portable"]):
            outcomes.append(outcome)
            listing[outcome.backend].setdefault("checks", []).append(outcome._asdict())
            if not options.json:
                print(outcome, flush=True)
    if options.json:
        print(json.dumps(listing))
    failed = sum(outcome.problem is not None for outcome in outcomes)
    return _report(f"{failed} of {len(outcomes)} checks failed", CHECK_FAILED) if failed else 0


def _report(problem: object, code: int) -> int:
    """One line, in which the library's arguments are spelled as options."""
    line = (str(problem) or type(problem).__name__).splitlines()[0]
    line = re.sub(
        rf"(?<= )({_OPTIONS})=(True)?|(?<= )(max_passes|max_memory)\b",
        lambda match: (
            "--" + (match[1] or match[3]).replace("_", "-") + (" " if match[1] and not match[2] else "")
        ),
        line,
    )
    print(f"steroid: {' '.join(line.split())}", file=sys.stderr)
    return code
