"""The `steroid` command: read a file, call the library, report."""

import json
import math
import os
import re
import signal
import sys
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

from steroid._cli.arguments import build_parser
from steroid._cli.centrality import ranking, read_hypergraph, summarize_ranking
from steroid._cli.check import check, environment
from steroid._cli.hints import field_backend, telling_of_compilation
from steroid._cli.identify import LANGUAGES, identify, read_records, write_code
from steroid._cli.image_terms import write_terms
from steroid._cli.peaks import write_peaks
from steroid._cli.pictures import picture_path, save_picture
from steroid._cli.sources import read_source, request_of
from steroid._cli.spreadsheet import save_csv, save_ranking
from steroid._cli.summary import Result, length_of, summarize, summarize_image
from steroid._core.errors import BackendError, ConvergenceWarning, InputError
from steroid._core.registry import backend_names, why_unavailable
from steroid._decompose.api import decompose
from steroid._decouple.api import decouple
from steroid._eigenpairs.api import z_eigenpairs
from steroid._eigenpairs.result import ZEigenpairs
from steroid._io.load import read_points
from steroid._io.records import to_json
from steroid._io.request import Account, printable
from steroid._io.save import SUFFIXES, save, writable
from steroid._io.volumes import is_volume
from steroid._low_rank.api import low_rank
from steroid._plots.results import plot_values
from steroid._polynomials.map import PolynomialMap
from steroid._sysid.model import NarxModel
from steroid._tensor.symmetric import SymmetricTensor

CHECK_FAILED = 1
BAD_INPUT = 2
MISSED_TOLERANCE = 3
TOO_LARGE = 4
NO_BACKEND = 5
INTERRUPTED = 130
TERMINATED = 143

_OPTIONS = (
    "symmetrize|index_base|variables?|order|dim|decimal|basis|layout|kind|rank|columns|missing|header|skip|"
    "comment"
)
# argparse takes what begins with a minus sign for an option, unless it has a space in it.
_NEGATED_FORMULA = re.compile(r"-[^-].*[*^+²³].*")
_TARGETS = ("output", "counts", "code", "plot")


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    try:
        options = build_parser().parse_args(
            [word + " " * bool(_NEGATED_FORMULA.fullmatch(word)) for word in words]
        )
        with _exit_on_termination():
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


@contextmanager
def _exit_on_termination() -> Iterator[None]:
    """SIGTERM would end the process at once, and leave a file that is half written."""
    if threading.current_thread() is not threading.main_thread():  # only that one may handle signals
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


class _Report:
    """Lines for people as the work goes on, or with --json one object at its end."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.has_missed = False
        self.lists: dict[str, list[str]] = {}

    def read(self, account: Account) -> None:
        for line in account.lines:
            self.say("read", line)

    def say(self, key: str, line: object) -> None:
        self.lists.setdefault(key, []).append(str(line))
        if not self.as_json:
            print(f"{key:<10}{printable(str(line))}", flush=True)

    def show_warning(self, message: object, category: type, *_: object) -> None:
        """At once, since a warning may be a reason to interrupt."""
        self.has_missed |= category is ConvergenceWarning
        _report(message, 0)

    def finish(
        self, summary: Callable[[], str], facts: Callable[[], dict[str, Any]], options: Namespace
    ) -> None:
        if not self.as_json:
            print("\n".join(map(printable, summary().split("\n"))), flush=True)
        for path in filter(None, (getattr(options, name, None) for name in _TARGETS)):
            self.say("wrote", path)
        if self.as_json:
            print(json.dumps(self.lists | facts()), flush=True)


def _run(options: Namespace) -> int:
    _require_other_output(options)
    report = _Report(options.json)
    with warnings.catch_warnings(), telling_of_compilation():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = report.show_warning  # type: ignore[assignment]
        if options.command == "identify":
            return _run_on_signals(options, report)
        if options.command == "centrality":
            return _run_on_hypergraph(options, report)
        is_image = options.command == "peaks" or is_volume(options.file)
        return (_run_on_image if is_image else _run_on_numbers)(options, report)


def _run_on_numbers(options: Namespace, report: _Report) -> int:
    if any(getattr(options, name, None) for name in ("source", "basis", "frame", "mask")):
        raise InputError("--source, --basis, --frame and --mask are for images")
    output = options.output and writable(options.output, (*SUFFIXES, ".csv"))
    picture = picture_path(options.plot)
    # For decouple, the options on tables are about its samples.
    request = request_of(options, **{"columns": None} if options.command == "decouple" else {})
    source = read_source(options.file, request)
    report.read(request.account)
    start = time.perf_counter()
    result = _solve(source, options, report)
    seconds = time.perf_counter() - start
    variables = source.variables if isinstance(source, PolynomialMap) else ()
    if output and output.suffix.lower() == ".csv":
        save_csv(output, result, variables or request.account.names)
    elif output:
        save(output, result)
    if picture:
        save_picture(picture, _drawn(result))
    found = {"variables": list(names)} if (names := variables or request.account.names) else {}
    report.finish(
        lambda: summarize(result, seconds, variables),
        lambda: length_of(result) | {"seconds": seconds} | found | to_json(result),
        options,
    )
    fixed_size = any(getattr(options, name, None) for name in ("rank", "branches"))
    missed = report.has_missed and not fixed_size and not np.all(getattr(result, "converged", True))
    return MISSED_TOLERANCE if missed else 0


def _run_on_signals(options: Namespace, report: _Report) -> int:
    output = options.output and writable(options.output)
    code = options.code and writable(options.code, tuple(LANGUAGES))
    picture = picture_path(options.plot)
    start = time.perf_counter()
    signals = read_records([options.file, *options.more], options, report.read)
    test_signals = options.test and read_records([options.test], options, report.read)
    model = identify(*signals, options)
    seconds = time.perf_counter() - start
    if output:
        save(output, model)
    if code:
        write_code(code, model)
    if picture:
        save_picture(picture, model.plot())
    facts: dict[str, Any] = {"seconds": seconds}
    summary = f"{'time':<10}{seconds:.3g} s\n"
    if test_signals:
        errors = np.atleast_1d(model.score(*test_signals)).tolist()
        facts["test_errors"] = [error if math.isfinite(error) else None for error in errors]
        named = ", ".join(f"{error:.4g} in {name}" for name, error in zip(model.outputs, errors, strict=True))
        summary += f"{'test':<10}RMS error of the free run: {named}\n"
    report.finish(lambda: f"{summary}\n{model}\n", lambda: facts | to_json(model), options)
    return 0


def _run_on_hypergraph(options: Namespace, report: _Report) -> int:
    output = options.output and writable(options.output, (".csv",))
    tensor, request = read_hypergraph(options)
    report.read(request.account)
    start = time.perf_counter()
    found = ranking(tensor, request, options)
    seconds = time.perf_counter() - start
    if output:
        save_ranking(output, found["nodes"], found["centralities"])
    report.finish(
        lambda: summarize_ranking(found, options.top, seconds), lambda: found | {"seconds": seconds}, options
    )
    return MISSED_TOLERANCE if report.has_missed else 0


def _run_on_image(options: Namespace, report: _Report) -> int:
    start = time.perf_counter()
    found = (write_peaks if options.command == "peaks" else write_terms)(options, sys.stderr.isatty())
    seconds = time.perf_counter() - start
    report.finish(lambda: summarize_image(found, seconds), lambda: found | {"seconds": seconds}, options)
    return 0


def _drawn(result: Result) -> Any:
    """One tensor's eigenpairs have no picture of their own, so their values are drawn."""
    if isinstance(result, ZEigenpairs) and result.values.ndim == 1:
        return plot_values(result.values)
    return result.plot()


def _require_other_output(options: Namespace) -> None:
    sources, targets = (
        [path for name in names if (path := getattr(options, name, None))]
        for names in (("file", "samples", "mask", "test"), _TARGETS)
    )
    sources += getattr(options, "more", [])
    if len(set(map(os.path.realpath, targets))) < len(targets):
        raise InputError("each output needs a name of its own")
    for source, target in product(filter(os.path.exists, sources), filter(os.path.exists, targets)):
        if os.path.samefile(source, target):
            raise InputError(f"{target} is an input file; choose another name for the output")


def _solve(source: object, options: Namespace, report: _Report) -> Result:
    common: dict[str, Any] = {name: getattr(options, name) for name in ("tol", "backend", "max_memory")}
    common["progress"] = sys.stderr.isatty()
    if isinstance(source, Result | NarxModel):
        raise InputError(f"{options.file} holds a saved result, not a tensor or polynomials")
    if options.command == "decouple":
        if not isinstance(source, PolynomialMap):
            raise InputError(f"{options.file} holds a tensor, not polynomials; use decompose or low-rank")
        request = request_of(options)
        samples = None if options.samples is None else read_points(options.samples, source.variables, request)
        report.read(request.account)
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
    settings = {
        name: getattr(options, name) for name in ("method", "fit", "solver", "exhaustive", "max_passes")
    }
    return decompose(tensor, **settings, **common)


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
    line = line.replace("header=False", "--no-header").replace("comment=None", "comment=none")
    line = line.replace("' or ','", "' or decimal=','").replace("columns='-", "--columns='-")
    line = re.sub(
        rf"(?<= )({_OPTIONS})=(True)?|(?<= )(max_passes|max_memory)\b",
        lambda match: (
            "--" + (match[1] or match[3]).replace("_", "-") + (" " if match[1] and not match[2] else "")
        ),
        line,
    )
    print(f"steroid: {printable(' '.join(line.split()))}", file=sys.stderr)
    return code
