"""What a command's FILE stands for: a file, standard input, or a formula itself."""

import os
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from steroid._io.formulas import read_polynomials
from steroid._io.load import checked_request, from_any_text, read, suffix_of
from steroid._io.request import Request
from steroid._io.text import after_skipping, read_stream


def request_of(options: Namespace, **others: Any) -> Request:
    given = {name: getattr(options, name) for name in Request._fields if name in options}
    return checked_request(given | {"progress": sys.stderr.isatty()} | others)


def read_source(argument: str, request: Request) -> Any:
    if argument == "-":
        return from_any_text(after_skipping(read_stream(sys.stdin.buffer), request), request)
    is_formula = re.search(r"[*^=+²³]", argument) and not re.fullmatch(
        r"\.[a-z]{2,4}", suffix_of(Path(argument))
    )
    return (
        read_polynomials(argument, request)
        if is_formula and not os.path.exists(argument)
        else read(argument, request)
    )
