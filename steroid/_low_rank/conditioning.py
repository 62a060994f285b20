"""A fit to samples whose directions differ greatly in strength has a small residual and wrong terms."""

from steroid._core.progress import warn
from steroid._core.workspace import Workspace
from steroid._dispatch.decomposition import Decomposition

_WEAK = 2e-3  # of the strongest direction's share in the tensor


def warn_if_ill_conditioned(ws: Workspace, fit: Decomposition) -> None:
    """A direction's share of the tensor is the d-th power of its strength in the terms."""
    if fit.converged or fit.order < 3 or fit.weights.shape[0] < 2:
        return
    with ws.scope():
        strengths = ws.backend.svd((fit.vectors * ws.xp.abs(fit.weights) ** (1 / fit.order))[None, ...])[1]
        share = float(strengths[0, -1] / strengths[0, 0]) ** fit.order
    if share < min(fit.residual, _WEAK):
        warn(
            f"the samples are ill-conditioned: the weakest direction is only {share:.0e} of the tensor, "
            f"below the residual {fit.residual:.0e}, so the fit ignores it; whiten the samples first, as "
            "steroid.ica.CumulantICA does, or lower rank"
        )
