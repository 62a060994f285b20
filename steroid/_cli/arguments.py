"""The commands and their options."""

import argparse
import re
from typing import NoReturn

from steroid._cli.images import FRAMES, SOURCES
from steroid._cli.peaks import PLANES
from steroid._core.errors import InputError
from steroid._core.version import __version__
from steroid._decouple.api import METHODS
from steroid._eigenpairs.api import WHICH
from steroid._exact import options as exact_options
from steroid._io.request import LAYOUTS, MISSING
from steroid._tensor.harmonics import BASES, KINDS

_EXIT_CODES = "exit codes: 0 done, 2 bad input, 3 tolerance missed, 4 too large, 5 backend not available"
_EXAMPLES = {
    "decompose": "tensor.mat -o terms.csv",
    "low-rank": '"(x + y)^4 - 2(x - z)^4" --plot terms.png',
    "eigenpairs": "edges.txt --layout edges --order 3 --count 1",
    "centrality": "edges.csv --order 3 --top 20 -o ranking.csv",
    "peaks": "fod.mif -o peaks.mif --plot peaks.png",
    "decouple": '"(x + y)^3 + x^2; 2(x + y)^3 - y" --linear',
    "identify": "data.csv --inputs u --outputs y --input-lags 3 --output-lags 3 -o model.npz",
    "backends": "--check",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="steroid",
        description="Decompose symmetric tensors and decouple polynomials.",
        epilog=f"example:\n  steroid low-rank {_EXAMPLES['low-rank']}\n\n{_EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"steroid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=f"example:\n  steroid {name} {_EXAMPLES[name]}\n\n{_EXIT_CODES}",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        added.add_argument("--json", action="store_true", help="print JSON, not a summary")
        return added

    exact = command("decompose", "write a symmetric tensor as an exact sum of rank-1 terms")
    _add_common(exact, "a tensor's file, a homogeneous polynomial itself, or - for standard input")
    _add_tensor_options(exact)
    exact.add_argument(
        "--method", choices=exact_options.METHODS, default="auto", help="'tree' is the paper's method"
    )
    exact.add_argument(
        "--fit", choices=exact_options.FITS, default="min_norm", help="how the weights are chosen"
    )
    exact.add_argument(
        "--solver", choices=exact_options.SOLVERS, default="auto", help="the least-squares form"
    )
    exact.add_argument("--exhaustive", action="store_true", help="expand the whole tree, as in the paper")
    exact.add_argument("--max-passes", type=int, metavar="K", help="stop after K passes")

    short = command("low-rank", "write a symmetric tensor with as few rank-1 terms as can be found")
    _add_common(short, "a tensor, as for decompose; or an image of spherical harmonics")
    _add_tensor_options(short)
    short.add_argument(
        "--rank", type=_rank, metavar="K", help="at most K terms; 'auto' takes those above the noise"
    )
    short.add_argument("--nonnegative", action="store_true", help="allow no negative weight")
    _add_effort(short)
    _add_image_options(short)

    pairs = command("eigenpairs", "find the stationary points of a symmetric tensor's form on the sphere")
    _add_common(pairs, "a tensor or an image, as for low-rank")
    _add_tensor_options(pairs)
    pairs.add_argument("--count", type=int, metavar="K", help="only the K highest local maxima")
    pairs.add_argument("--which", choices=WHICH, default="largest", help="'smallest' asks for minima")
    pairs.add_argument(
        "--certify",
        action="store_true",
        help="prove a bound on the extreme; or without --count, that no pair is missing",
    )
    _add_effort(pairs)
    _add_image_options(pairs)

    _add_centrality(command("centrality", "rank the nodes of a hypergraph by its Perron vector"))

    peaks = command("peaks", "find the fibres in each voxel of a diffusion image: none, one, two or three")
    peaks.add_argument(
        "file", metavar="FILE", help="orientation distributions: .mif or .nii, perhaps with .gz"
    )
    peaks.add_argument(
        "-o", "--output", metavar="OUT", help="the peaks, as an image with three volumes for each"
    )
    _add_image_options(peaks)
    peaks.add_argument("--kind", choices=KINDS, help="the tensor in which a fibre is one term")
    peaks.add_argument("--count", type=int, default=3, metavar="K", help="write each voxel's K longest peaks")
    peaks.add_argument(
        "--sensitivity", type=float, default=1.0, help="above 1 finds more crossings, and false ones"
    )
    peaks.add_argument(
        "--separation", type=float, default=25.0, metavar="DEGREES", help="the least angle (25)"
    )
    peaks.add_argument(
        "--threshold", type=float, default=0.1, help="the least share of the strongest fibres (0.1)"
    )
    peaks.add_argument(
        "--response",
        metavar="FILE.json",
        help="what single fibres look like: read if the file exists, and otherwise learnt and written to it",
    )
    peaks.add_argument(
        "--no-tissue-rules",
        dest="tissue_rules",
        action="store_false",
        help="also give peaks to voxels that look like grey matter, fluid or background",
    )
    peaks.add_argument("--counts", metavar="OUT", help="also write an image of each voxel's number of fibres")
    _add_plot(peaks, "the middle slice")
    peaks.add_argument("--plane", choices=PLANES, default="axial", help="of that slice")
    _add_workers(peaks)

    branches = command("decouple", "write polynomials as a few univariate branches")
    _add_common(
        branches, "polynomials: a file of text or a PNLSS model, a formula itself, or - for standard input"
    )
    branches.add_argument("--branches", type=int, metavar="K", help="approximate with at most K branches")
    branches.add_argument(
        "--method", choices=METHODS, default="compact", help="'powers' is the paper's method"
    )
    branches.add_argument(
        "--samples", metavar="FILE", help="operating points, one per row, to measure the error on"
    )
    branches.add_argument("--linear", action="store_true", help="give the linear part a matrix of its own")
    _add_effort(branches)

    _add_identify(command("identify", "fit a small model that simulates to measured signals"))

    backends = command("backends", "list the backends and whether each can run here")
    backends.add_argument(
        "--check", action="store_true", help="test every device against NumPy; exits 1 on a failure"
    )
    return parser


def _add_common(parser: argparse.ArgumentParser, file_help: str) -> None:
    parser.add_argument("file", metavar="FILE", help=file_help)
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="save the result as .npz, .mat, .json or .csv; peaks as .nii or .mif",
    )
    parser.add_argument("--tol", type=float, help="the largest relative residual")
    _add_plot(parser, "the result")
    _add_limits(parser)
    parser.add_argument("--variables", metavar="NAMES", help="a formula's inputs in order, such as x,y,u")
    _add_table_options(parser)


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variable", metavar="NAME", help="which variable of a .mat or .npz file")
    parser.add_argument(
        "--columns", metavar="NAMES", help="of a table, by name or by position from 0, such as a,b"
    )
    _add_text_options(parser)


def _add_text_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--skip", type=int, default=0, metavar="LINES", help="pass over the first lines")
    parser.add_argument(
        "--comment",
        type=lambda sign: None if sign.lower() == "none" else sign,
        default="auto",
        metavar="SIGN",
        help="what begins a comment, or none; by default that is guessed",
    )
    parser.add_argument(
        "--missing", choices=MISSING, default="raise", help="'drop' leaves incomplete rows out"
    )
    parser.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a table has one")
    parser.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark in text: . or ,"
    )


def _add_centrality(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of edges, a HIF file, or a non-negative tensor")
    parser.add_argument("--top", type=int, default=10, metavar="K", help="print the first K nodes (10)")
    parser.add_argument("-o", "--output", metavar="OUT", help="save all the nodes as .csv")
    parser.add_argument("--order", type=int, metavar="D", help="take the edges of D nodes")
    parser.add_argument("--layout", choices=LAYOUTS, help="what a table holds, if not edges")
    parser.add_argument("--tol", type=float, help="the largest relative error in a node's equation")
    _add_effort(parser)
    _add_limits(parser)
    _add_sparse_options(parser)
    _add_table_options(parser)


def _add_limits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", help="where to compute; see 'steroid backends'")
    parser.add_argument("--max-memory", type=_size, metavar="SIZE", help="working memory, such as 500M or 2G")


def _add_sparse_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=int, metavar="N", help="the size of a sparse or packed tensor")
    parser.add_argument("--index-base", type=int, choices=(0, 1), help="the first index of a sparse file")
    parser.add_argument("--symmetrize", action="store_true", help="average entries that should be equal")


def _add_identify(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a table of evenly sampled signals, or a .mat or .npz file"
    )
    parser.add_argument("more", metavar="MORE", nargs="*", help="further records")
    for name, first in (("input", 0), ("output", 1)):
        parser.add_argument(
            f"--{name}s", required=True, metavar="NAMES", help="columns or variables, such as a,b"
        )
        parser.add_argument(
            f"--{name}-lags",
            type=_lags,
            default=4,
            metavar="K",
            help=f"so many from lag {first} (4), a list such as 1,2,10, or auto",
        )
    parser.add_argument("--degree", type=int, default=3, help="of each branch (3)")
    parser.add_argument("--branches", type=int, metavar="K", help="by default, the held-out data choose")
    parser.add_argument("--validation", type=float, default=0.25, metavar="SHARE", help="to hold out (0.25)")
    parser.add_argument("-o", "--output", metavar="OUT", help="save the model as .npz, .mat or .json")
    parser.add_argument("--test", metavar="FILE", help="another record, on which to score the free run")
    parser.add_argument("--code", metavar="OUT", help="write a simulator as .c, .m or .py")
    _add_plot(parser, "the held-out run and the branches")
    _add_effort(parser)
    _add_text_options(parser)


def _add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", metavar="PICTURE", help=f"draw {what}, as .png, .pdf or .svg")


def _add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, metavar="K", help="CPU threads for a batch")


def _add_effort(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--effort", type=float, default=1.0, help="scales the bound on the search's work")


def _add_tensor_options(parser: argparse.ArgumentParser) -> None:
    _add_workers(parser)
    parser.add_argument(
        "--order",
        type=int,
        metavar="D",
        help="the last D axes form a tensor; the others, a batch. For samples or an image, its order",
    )
    parser.add_argument("--layout", choices=LAYOUTS, help="what a table holds; samples also need --order")
    _add_sparse_options(parser)
    parser.add_argument(
        "--kind", help="for an image, moment or form; for samples, moment, central or cumulant"
    )


def _add_image_options(parser: argparse.ArgumentParser) -> None:
    users = "; ".join(f"{name} for {users}" for name, users in BASES.items())
    parser.add_argument(
        "--source", choices=SOURCES, help="the tool that wrote the image; a .mif implies mrtrix"
    )
    parser.add_argument("--frame", choices=FRAMES, help="of an image's coefficients, if not that tool's")
    parser.add_argument("--basis", help=f"of an image's spherical harmonics: {users}")
    parser.add_argument("--mask", metavar="FILE", help="an image that is not zero in the voxels to solve")


def _lags(text: str) -> int | list[int] | str:
    if text == "auto":
        return text
    if not re.fullmatch("[0-9]{1,9}(,[0-9]{1,9})*,?", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number of lags, a list such as 1,2,10, nor auto"
        )
    return [int(lag) for lag in text.split(",") if lag] if "," in text else int(text)


def _rank(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'auto'") from None


def _size(text: str) -> float:
    match = re.fullmatch(r"([0-9]+\.?[0-9]*(?:e[0-9]+)?) ?([kmgt]?)(?:i?b)?", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 2G")
    return float(match[1]) * 1024.0 ** " kmgt".index(match[2] or " ")
