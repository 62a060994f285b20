"""A form's gradient and Hessian on the sphere, against finite differences."""

import numpy as np
import pytest

import oracle
import steroid
from steroid._core.workspace import Workspace
from steroid._eigenpairs.sphere import Points
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("order", [3, 4, 6])
def test_derivatives_along_a_great_circle(rng, order, sign):
    tensor = oracle.random_tensor(rng, 4, order)
    space, (x, y) = Space(Workspace.of(tensor), 4, order), np.linalg.qr(rng.standard_normal((4, 2)))[0].T
    form = Packed.of(space, steroid.SymmetricTensor.from_dense(tensor).values[None] * space.scales)
    point, step = Points.of(form, x[None, :, None], np.full((1, 1), sign)), 1e-4
    circle = (x * np.cos(angle) + y * np.sin(angle) for angle in (-step, 0, step))
    before, here, after = (sign * np.sum(tensor * oracle.outer_sum([1.0], u[:, None], order)) for u in circle)
    curvature = (2 * here - before - after) / step**2 / order
    assert point.value.item() == pytest.approx(here)
    assert y @ point.gradient.ravel() == pytest.approx((after - before) / 2 / step / order, abs=1e-6)
    assert y @ point.curvatures()[0] @ y == pytest.approx(curvature, abs=1e-5)
    assert y @ point.curvature_product(y[None, :, None]).ravel() == pytest.approx(curvature, abs=1e-5)
