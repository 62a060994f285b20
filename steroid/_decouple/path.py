"""The fits of one search, for choosing a model's size."""

from typing import Any

from steroid._decouple.result import Decoupling, parameter_count
from steroid._plots.results import plot_path


class DecouplingPath(tuple[Decoupling, ...]):
    """A tuple of `Decoupling`, with 1, 2, ... branches.

    See Also
    --------
    decouple_path : What returns it.

    Examples
    --------
    >>> import steroid
    >>> steroid.decouple_path("x^3 + (x + y)^3", 2).parameters
    (5, 9)
    """

    @property
    def parameters(self) -> tuple[int, ...]:
        """Each model's free numbers: the offsets, any linear map, and the branches."""
        return tuple(map(parameter_count, self))

    def plot(self, ax: Any = None) -> Any:
        """Draw the residuals against `parameters`, with matplotlib, on `ax` or a new figure's Axes.

        Examples
        --------
        >>> import steroid
        >>> axes = steroid.decouple_path("x^3 + (x + y)^3", 2).plot()
        """
        lengths = [model.bias.shape[0] for model in self]
        residuals = [model.residual for model in self]
        return plot_path(self.parameters, residuals, lengths, ax)
