"""`CumulantICA`."""

from typing import Any, Self

import numpy as np
from array_api_compat import is_array_api_obj
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from steroid._core.arguments import flag, whole_number
from steroid._core.arrays import HostArray, divide
from steroid._core.errors import AmbiguityWarning, InputError
from steroid._core.progress import warn
from steroid._core.workspace import on_host
from steroid._ica.separation import cumulant_directions, nongaussianity, orthogonal_directions, polished
from steroid._ica.weak_terms import SURE, best_of_both, sampling_errors
from steroid._ica.whitening import whitened

_FLOATS = [np.float64, np.float32]
_SPARE = 2  # times the sources: with noise, they need not lie in the first principal components
_LARGEST_CUMULANT = 40  # dimensions


class CumulantICA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Separate mixed signals into independent sources. It can stand in for scikit-learn's `FastICA`.

    It needs no seed, and the sources do not depend on the sensors' units.

    Parameters
    ----------
    n_components : int, optional
        The number of sources: by default the data's numerical rank. With n sensors it may be up to
        n (n + 1) / 2. For more sources than sensors, `mixing_` is right but `transform` gives only the best
        linear guess at each, with some of the others in it.
    noisy : bool
        Allow for Gaussian noise of any covariance, which would otherwise bias `mixing_`. There may then be at
        most 40 sources, and one with too little kurtosis may get the default's estimate. Their share of the
        noise stays in what `transform` gives.
    max_iter : int
        The most steps on the likelihood.
    random_state : optional
        Has no effect, since nothing is drawn at random. It lets code for `FastICA` run.

    Attributes
    ----------
    mixing_ : ndarray, shape (n_features, n_components)
        The strongest source first.
    components_ : ndarray, shape (n_components, n_features)
        What takes centred signals to sources of unit variance.
    mean_ : ndarray, shape (n_features,)
    n_iter_ : int
        The steps taken on the likelihood, or 1 if the cumulant was enough.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Warns
    -----
    AmbiguityWarning
        If several components cannot be told from Gaussian, or with `noisy` have too little kurtosis. If the
        data's rank is below `n_components`, or is in doubt.
    ConvergenceWarning
        If the likelihood has not settled.

    See Also
    --------
    steroid.low_rank : The terms of any cumulant.
    steroid.low_rank_joint : Sources from several covariances.

    References
    ----------
    .. [1] J. Anderson, N. Goyal, A. Nandi and L. Rademacher, "Heavy-tailed independent component analysis",
       2015.
    .. [2] D. T. Pham and P. Garat, "Blind separation of mixture of independent sources through a
       quasi-maximum likelihood approach", IEEE Transactions on Signal Processing 45 (1997), 1712-1725.

    Examples
    --------
    >>> import numpy as np
    >>> from steroid.ica import CumulantICA
    >>> sources = np.random.default_rng(0).uniform(-1, 1, size=(5000, 2))
    >>> mixing = CumulantICA().fit(sources @ [[1, 1], [1, 2]]).mixing_
    >>> np.sort(mixing[1] / mixing[0]).round(1)
    array([1., 2.])
    """

    # These serve a pickle of release 0.2, which does not have them.
    max_iter = 100
    random_state = None

    def __init__(
        self,
        n_components: int | None = None,
        *,
        noisy: bool = False,
        max_iter: int = 100,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.noisy = noisy
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the mixing of signals X (n_samples, n_features). `y` is ignored."""
        data = validate_data(self, _readable(X), dtype=_FLOATS, ensure_min_samples=2)
        signals = np.array(data.T, float, order="C")
        whitening, usual = whitened(signals, float(np.finfo(data.dtype).eps))
        rank = len(whitening.sizes)
        count = self._count(rank)
        if whitening.doubtful_count and count > rank - whitening.doubtful_count:
            warn(
                f"the last {whitening.doubtful_count} of the signals' {rank} dimensions are as faint as the "
                f"round-off of float32; if they were ever stored so, set n_components="
                f"{rank - whitening.doubtful_count} or less",
                AmbiguityWarning,
            )
        is_noisy = flag(self.noisy, "noisy")
        whole_number(self.max_iter, "max_iter")
        dim = min(rank, _SPARE * count, max(count, _LARGEST_CUMULANT)) if is_noisy else min(rank, count)
        white = whitening.applied(usual, dim)
        mixing = self._by_cumulant(white, count) if is_noisy or count > dim else self._likeliest(white)
        unmixing = np.linalg.pinv(mixing)
        deviations = np.linalg.norm(unmixing, axis=1)
        mixing = whitening.backward(dim) @ mixing * deviations
        standard = divide(mixing, whitening.spreads[:, None])
        order = np.argsort(-np.linalg.norm(standard, axis=0), kind="stable")
        signs = np.sign(standard[np.abs(standard).argmax(axis=0), np.arange(count)])
        unmixing = (unmixing * (signs / deviations)[:, None])[order]
        if not is_noisy:
            _warn_of_gaussians(unmixing @ white)
        arrays = (mixing * signs)[:, order], unmixing @ whitening.forward(dim), whitening.mean
        self.mixing_, self.components_, self.mean_ = (array.astype(data.dtype) for array in arrays)
        return self

    def _likeliest(self, white: HostArray) -> HostArray:
        """The mixing of white signals without noise."""
        unmixing, self.n_iter_, has_settled = polished(white, orthogonal_directions(white), self.max_iter)
        if not has_settled:
            warn("the likelihood has not settled; raise max_iter, lower n_components, or use more samples")
        return np.linalg.pinv(unmixing)

    def _by_cumulant(self, white: HostArray, count: int) -> HostArray:
        """The mixing of white signals with noise, or of more sources than signals."""
        dim = len(white)
        if dim > _LARGEST_CUMULANT:
            raise InputError(
                f"with noise, or more sources than sensors, the limit is {_LARGEST_CUMULANT} dimensions, "
                f"not {dim}; lower n_components"
            )
        self.n_iter_ = 1
        mixing = cumulant_directions(white, count)
        if not self.noisy:
            return mixing
        errors = sampling_errors(white, mixing)
        unsure_count = np.sum(errors >= SURE)
        if not unsure_count:
            return mixing
        warn(
            f"{unsure_count} of {count} sources have too little kurtosis for noisy=True, or are too faint, "
            "so their columns of mixing_ may be far off; lower n_components, or use more samples",
            AmbiguityWarning,
        )
        if count > dim:
            return mixing
        # An arbitrary column would spoil every source, since each is unmixed so as to cancel the others.
        likeliest = np.eye(dim, count) @ self._likeliest(white[:count])
        return best_of_both(mixing, errors, likeliest)

    def transform(self, X: Any) -> HostArray:
        """The sources (n_samples, n_components) of signals (n_samples, n_features)."""
        check_is_fitted(self)
        sources: HostArray = (
            validate_data(self, _readable(X), dtype=_FLOATS, reset=False) - self.mean_
        ) @ self.components_.T
        return sources

    def inverse_transform(self, X: Any) -> HostArray:
        """The signals (n_samples, n_features) that these sources (n_samples, n_components) make."""
        check_is_fitted(self)
        signals: HostArray = check_array(_readable(X), dtype=_FLOATS) @ self.mixing_.T + self.mean_
        return signals

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _count(self, rank: int) -> int:
        if not rank:
            raise InputError("every signal is constant")
        count = rank if self.n_components is None else whole_number(self.n_components, "n_components")
        if rank < count <= self.n_features_in_:
            warn(
                f"the signals have rank {rank}, which was taken in place of n_components={count}",
                AmbiguityWarning,
            )
            return rank
        return whole_number(count, f"for signals of rank {rank}, n_components", most=rank * (rank + 1) // 2)


def _readable(data: Any) -> Any:
    """NumPy cannot read a tensor that requires grad, lies on a device, or is in bfloat16."""
    is_foreign = is_array_api_obj(data) and not isinstance(data, np.ndarray | np.generic)
    return on_host(data, "X") if is_foreign else data


def _warn_of_gaussians(sources: HostArray) -> None:
    count = len(sources)
    # The search for sources makes Gaussian ones look less so, the more there are.
    gaussian = np.flatnonzero(nongaussianity(sources) < 12 + 6 * count)
    # A single Gaussian source is what the others leave, so it is known as well as they are.
    if len(gaussian) > 1:
        listed = ", ".join(map(str, gaussian[:10]))
        if len(gaussian) > 10:
            listed += ", ..."
        warn(
            f"{len(gaussian)} of {count} components ({listed}) cannot be told from Gaussian, and any "
            "mixture of such would do as well; lower n_components, or use more samples",
            AmbiguityWarning,
        )
