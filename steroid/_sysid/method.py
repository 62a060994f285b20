"""The method of `fit_narx`: shortlist lags, explore each set briefly, and go on with the best."""

import math
from typing import NamedTuple

import numpy as np

from steroid._core.errors import InputError
from steroid._core.progress import Progress, logger
from steroid._sysid.data import Data, standardized
from steroid._sysid.fitting import Fitter, Meter
from steroid._sysid.lags import Structure, Wishes, shortlist
from steroid._sysid.search import Outcome, Search
from steroid._sysid.signals import Signals

_WORK = 2.2e11  # operations at effort 1: about half a minute
_PATHS = 12
# Each set of lags on the shortlist gets so many paths, within this share of the effort. More would choose
# better among them, and leave less for the chosen one.
_FIRST_PATHS = 3
_FIRST_SHARE = 0.2
# A set with more regressors than this is not tried, since its branches would use up the effort at once.
_MOST_CHOSEN = 50


class Settings(NamedTuple):
    degree: int
    branches: int | None
    validation: float
    effort: float


def identified(
    outputs: Signals, inputs: Signals, wishes: Wishes, settings: Settings, progress: Progress
) -> tuple[Data, Outcome]:
    """Return the data with the chosen lags, and the model for them."""
    degree, branches, validation, effort = settings
    meter = Meter(effort * _WORK, progress)
    path_count = math.ceil(_PATHS * effort)

    def search_of(data: Data) -> Search:
        fitter = Fitter(
            *data.problem(validation), degree, meter, may_smooth=wishes.are_complete, is_rough=False
        )
        return Search(fitter, branches)

    structures = _structures(outputs, inputs, wishes, settings, progress)
    searches = {data: search_of(data) for data in (Data(outputs, inputs, lags) for lags in structures)}
    if len(searches) > 1:
        for number, search in enumerate(searches.values(), start=1):
            search.explore(math.ceil(path_count * _FIRST_PATHS / _PATHS), share=number * _FIRST_SHARE)
    data = (
        next(iter(searches))
        if len(searches) == 1
        else min(searches, key=lambda data: searches[data].priced_score())
    )
    searches[data].explore(path_count + (len(searches) > 1), share=1.0)
    return data, searches[data].outcome()


def _structures(
    outputs: Signals, inputs: Signals, wishes: Wishes, settings: Settings, progress: Progress
) -> list[Structure]:
    smallest = wishes.filled(1, (0,) * len(wishes.inputs))
    if wishes.are_complete:
        return [smallest]
    # Whatever is wrong with the data shows here, and is not taken for a fault of some lags.
    _, is_held_out = Data(outputs, inputs, smallest).problem(settings.validation)
    # These fits are few and small, so they are not counted against the search.
    meter = Meter(math.inf, progress)

    def score(structure: Structure) -> float:
        if structure.size > max(_MOST_CHOSEN, smallest.size):
            return math.inf
        try:
            problem, _ = Data(outputs, inputs, structure).problem(settings.validation)
        except InputError:  # the records are too short for these lags
            return math.inf
        fitter = Fitter(problem, is_held_out, settings.degree, meter, may_smooth=False, is_rough=True)
        logger.debug("lags %s: held-out error %.3g", structure, fitter.score)
        return fitter.score

    lengths = [record.shape[1] for record in outputs.records]
    training_length = math.ceil((1 - settings.validation) * max(lengths))
    longest = [standardized(side)[np.argmax(lengths)][:, :training_length] for side in (outputs, inputs)]
    return shortlist(wishes, longest[0], longest[1], min(lengths), score)
