"""What a long call tells the user: log records, a progress bar and the warning on a miss."""

import logging
import warnings
from typing import Self

from steroid._base.errors import ConvergenceWarning

logger = logging.getLogger("steroid")


class Progress:
    """Counts passes and iterations, and keeps the largest residual seen after each pass."""

    def __init__(self, show: bool = False) -> None:
        self.history: list[float] = []
        self._bar = None
        if show:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="steroid", unit=" steps")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def finish_pass(self, number: int, residual: float) -> None:
        self.history += [0.0] * (number - len(self.history))
        self.history[number - 1] = max(self.history[number - 1], residual)
        self.advance(f"pass {number}", residual)

    def advance(self, stage: str, residual: float, steps: int = 1) -> None:
        logger.debug("%s: residual %.2e", stage, residual)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{stage}, residual {residual:.1e}", refresh=False)
            self._bar.update(steps)


def warn_missed(residual: float, tol: float, advice: str) -> None:
    """Warn at the line that called the public function that calls this."""
    message = f"the residual {residual:.2e} is above tol={tol:.2e}; {advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
