r"""
The biharmonic from directional derivatives
===========================================

Here the exact sum itself is the point. A differential operator with constant coefficients is a polynomial in
the partial derivatives, and so a symmetric tensor. Its terms turn it into derivatives along single lines:

.. math:: \Delta^2 f = \sum_i l_i \, (x_i \cdot \nabla)^4 f

Those are cheap, since each is the derivative of a function of one variable. No mixed derivative is needed.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import CenteredNorm
from torch.func import jacfwd, jvp, vmap

import steroid

operator = steroid.SymmetricTensor.from_polynomial("(x^2 + y^2 + z^2)^2")
weights, directions = map(torch.tensor, steroid.decompose(operator, fit="basic"))


def field(point):
    x, y, z = point
    return torch.sin(x * y + z) * torch.exp(-(point @ point) / 2)


def along(function, direction):
    return lambda point: jvp(function, (point,), (direction,))[1]


def by_directions(point):
    def fourth_derivative(direction):
        derivative = field
        for _ in range(4):
            derivative = along(derivative, direction)
        return derivative(point)

    return weights @ vmap(fourth_derivative)(directions.T)


def by_all_derivatives(point):
    return torch.einsum("iijj", jacfwd(jacfwd(jacfwd(jacfwd(field))))(point))


steps = torch.linspace(-3, 3, 40, dtype=torch.float64)
points = torch.cartesian_prod(steps, steps, torch.tensor([0.3], dtype=torch.float64))
found, expected = vmap(by_directions)(points), vmap(by_all_derivatives)(points)
print(f"directional derivatives: {len(weights)}, in place of the 81 entries of the full one")
print(f"largest difference: {(found - expected).abs().max() / expected.abs().max():.1e} of the largest value")

figure, panels = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
pictures = {"By directional derivatives": found, "Minus the full derivative": found - expected}
for panel, (title, values) in zip(panels, pictures.items(), strict=True):
    image = values.reshape(40, 40).T.numpy()
    colours = panel.imshow(image, "RdBu_r", CenteredNorm(), origin="lower", extent=(-3, 3, -3, 3))
    figure.colorbar(colours)
    panel.set(title=title, xlabel="x", ylabel="y")
plt.show()
