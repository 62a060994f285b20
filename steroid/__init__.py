"""Symmetric tensor decomposition and polynomial decoupling, with no rank and no initial guess."""

from steroid._base.errors import BackendError, ConvergenceWarning, InputError, SteroidError, TooLargeError
from steroid._base.version import __version__
from steroid._decompose.api import decompose, decompose_joint
from steroid._decompose.steps import PurePowers, embed, pure_powers
from steroid._decouple.api import decouple, decouple_path
from steroid._decouple.path import DecouplingPath
from steroid._decouple.result import Decoupling
from steroid._eigenpairs.api import z_eigenpairs
from steroid._files.load import load
from steroid._files.save import save
from steroid._kernels.portable import PortableBackend
from steroid._kernels.protocol import Backend
from steroid._kernels.registry import available_backends, register_backend
from steroid._low_rank.api import low_rank
from steroid._objects.decomposition import Decomposition
from steroid._objects.eigenpairs import ZEigenpairs
from steroid._objects.tensor import SymmetricTensor
from steroid._pickles import keep_loadable as _keep_loadable
from steroid._polynomials.map import PolynomialMap

__all__ = [
    "Backend",
    "BackendError",
    "ConvergenceWarning",
    "Decomposition",
    "Decoupling",
    "DecouplingPath",
    "InputError",
    "PolynomialMap",
    "PortableBackend",
    "PurePowers",
    "SteroidError",
    "SymmetricTensor",
    "TooLargeError",
    "ZEigenpairs",
    "__version__",
    "available_backends",
    "decompose",
    "decompose_joint",
    "decouple",
    "decouple_path",
    "embed",
    "load",
    "low_rank",
    "pure_powers",
    "register_backend",
    "save",
    "z_eigenpairs",
]

_keep_loadable(globals()[name] for name in __all__)
