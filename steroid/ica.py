"""Independent component analysis by the fourth cumulant, as a scikit-learn transformer."""

from steroid._core.extras import import_extra as _import_extra
from steroid._pickles import publish as _publish

_import_extra("sklearn", "ica")

from steroid._ica.estimator import CumulantICA  # noqa: E402

__all__ = ["CumulantICA"]

_publish(globals())
