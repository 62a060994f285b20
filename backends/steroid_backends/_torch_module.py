"""A decoupled polynomial as a trainable PyTorch module."""

import torch
from torch import Tensor, nn


class DecoupledPolynomial(nn.Module):
    """``offset + output_map @ g(input_map @ u + bias)``, with all five arrays as parameters."""

    def __init__(
        self, input_map: Tensor, bias: Tensor, branch_coefficients: Tensor, output_map: Tensor, offset: Tensor
    ) -> None:
        super().__init__()
        self.input_map = _parameter(input_map)
        self.bias = _parameter(bias)
        self.branch_coefficients = _parameter(branch_coefficients)
        self.output_map = _parameter(output_map)
        self.offset = _parameter(offset)

    def forward(self, points: Tensor) -> Tensor:
        """Map points (..., inputs) to values (..., outputs)."""
        arguments = points @ self.input_map.mT + self.bias
        values = torch.zeros_like(arguments)
        for coefficient in reversed(self.branch_coefficients.unbind(-1)):
            values = values * arguments + coefficient
        return values @ self.output_map.mT + self.offset


def _parameter(array: Tensor) -> nn.Parameter:
    return nn.Parameter(array.detach().clone())
