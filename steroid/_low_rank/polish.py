"""Terms that were found in a subspace, settled in the whole space."""

from dataclasses import replace

from steroid._core.arrays import Array, norm
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._low_rank.approximate import settled_or_held
from steroid._low_rank.least_squares import Rules, TermFit
from steroid._low_rank.search import SETTLE, Request, TermSearch
from steroid._optimize.batch import update
from steroid._tensor.form import Form
from steroid._tensor.packed import Packed

# A Gauss-Newton step needs one contraction, and a Newton step many. With little noise the first is enough.
_CHEAPLY = SETTLE._replace(steps=12)
_IMPLICIT_NEWTON_STEPS = 25  # at effort 1


def polished(
    form: Form, weights: Array, vectors: Array, request: Request, budget: Budget, progress: Progress
) -> TermFit:
    """The nearest local minimum from weights (B, R) and vectors (B, n, R), for targets of norm up to one."""
    ws = form.space.ws
    search = TermSearch(form.space, weights.shape[1] + 1, request, budget, progress)
    vectors = vectors * ws.cast(weights != 0)[:, None, :]
    if isinstance(form, Packed):
        search.reserve(weights.shape[0], weights.shape[1])
        return settled_or_held(
            search, search.begin(TermFit.of(form, weights, vectors, search.exploring)), SETTLE
        ).fit
    track = search.begin(TermFit.of(form, weights, vectors, Rules(positive=request.positive)))
    cheap = search.best_of(track, track.fit, _CHEAPLY)
    cheap = replace(cheap, fit=cheap.fit.under(search.exploring))
    stopping = SETTLE._replace(steps=1 + int(_IMPLICIT_NEWTON_STEPS * request.effort))
    return update(
        ws, cheap, ~search.is_settled(cheap.fit), lambda some: settled_or_held(search, some, stopping)
    ).fit


def unrest(fit: TermFit) -> Array:
    """The slope (B,) that is left, beside the size of the terms. Weights that are held back do not count."""
    xp = fit.target.space.ws.xp
    across = fit.slopes - fit.vectors * xp.sum(fit.slopes * fit.vectors, axis=1, keepdims=True)
    return norm(norm(across, 1), 1) / xp.maximum(fit.size, fit.target.space.ws.eps)
