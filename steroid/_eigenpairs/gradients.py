"""How an eigenpair follows its tensor: the value by x.dG, and the vector by the inverse curvature."""

from steroid._core.arrays import Array, divide
from steroid._dispatch.derivatives import Sensitivity
from steroid._eigenpairs.sphere import tangent_solve
from steroid._tensor.form import Form
from steroid._tensor.packed import Packed


def pair_sensitivity(form: Form, values: Array, vectors: Array) -> Sensitivity:
    ws, dim, order = form.space
    xp = ws.xp

    def across(columns: Array) -> Array:
        return columns - vectors * xp.sum(vectors * columns, axis=1, keepdims=True)

    def turn(contractions: Array) -> Array:
        if order == 1:
            return divide(across(contractions), values)
        if not isinstance(form, Packed):
            return tangent_solve(form, values, vectors, contractions, across)
        own = vectors.mT[..., None] * vectors.mT[..., None, :]
        tangent = ws.eye(dim) - own
        hessian = values.mT[..., None] * ws.eye(dim) - (order - 1) * form.expansion(vectors).matrices
        # A flat direction has no derivative. The shift keeps it finite.
        system = tangent @ hessian @ tangent + own + 16 * ws.eps * ws.eye(dim)
        moves = ws.solve(
            xp.reshape(system, (-1, dim, dim)), xp.reshape(across(contractions).mT, (-1, dim, 1))
        )
        return xp.reshape(moves, vectors.mT.shape).mT

    return Sensitivity(1, lambda contractions: contractions, turn)
