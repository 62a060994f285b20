"""A decoupled polynomial as a trainable PyTorch module."""

from typing import Any

import torch
from torch import Tensor, nn


class DecoupledPolynomial(nn.Module):
    """``offset + linear_map @ u + output_map @ g(input_map @ u + bias)``, with each array as a parameter."""

    def __init__(
        self,
        input_map: Tensor,
        bias: Tensor,
        branch_coefficients: Tensor,
        output_map: Tensor,
        offset: Tensor,
        linear_map: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.input_map = _parameter(input_map)
        self.bias = _parameter(bias)
        self.branch_coefficients = _parameter(branch_coefficients)
        self.output_map = _parameter(output_map)
        self.offset = _parameter(offset)
        self.linear_map = None if linear_map is None else _parameter(linear_map)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 saved no linear map."""
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if not hasattr(self, "linear_map"):
            self.linear_map = None

    def forward(self, points: Tensor) -> Tensor:
        """Map points (..., inputs) to values (..., outputs)."""
        arguments = points @ self.input_map.mT + self.bias
        values = torch.zeros_like(arguments)
        for coefficient in reversed(self.branch_coefficients.unbind(-1)):
            values = values * arguments + coefficient
        outputs = values @ self.output_map.mT + self.offset
        return outputs if self.linear_map is None else outputs + points @ self.linear_map.mT


def _parameter(array: Tensor) -> nn.Parameter:
    return nn.Parameter(array.detach().clone())
