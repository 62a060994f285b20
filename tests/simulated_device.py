"""A PyTorch device that computes on the CPU but refuses to mix with it. It is not a GPU.

`simulated:0` has float64, and `simulated:1` lacks it, as MPS does. The backend takes its CUDA branches there.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

from steroid._core.registry import resolve

NAME = "simulated"
aten = torch.ops.aten


class Module(_DummyBackendModule):
    def device_count(self):
        return 2

    def get_amp_supported_dtype(self):
        return [torch.float16]


_setup_privateuseone_for_python_backend(NAME, Module())
resolve("torch").devices += (NAME,)
DEVICE, WITHOUT_FLOAT64 = torch.device(NAME, 0), torch.device(NAME, 1)


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, inner, device):
        device = torch.device(NAME, device.index or 0)
        if device == WITHOUT_FLOAT64 and inner.dtype == torch.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=device, **layout)
        tensor.inner = inner
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [own for own in tree_leaves((args, kwargs)) if isinstance(own, torch.Tensor)]
        devices = {own.device for own in tensors if own.ndim or isinstance(own, cls)}
        if len(devices) > 1 and function is not aten.copy_.default:
            raise RuntimeError(f"{function} mixes the devices {devices}")
        target = kwargs.get("device") or next(own.device for own in tensors if isinstance(own, cls))
        plain = tree_map(_plain, (args, kwargs))
        result = function(*plain[0], **plain[1])
        if function is aten.copy_.default:
            return args[0]
        if target.type == "cpu":
            return result
        result = tree_map(lambda own: cls(own, target) if isinstance(own, torch.Tensor) else own, result)
        if function._schema.is_mutable:
            return return_and_correct_aliasing(function, args, kwargs, result)
        return result

    def numpy(self, *, force=False):
        return self.detach().cpu().numpy() if force else super().numpy()

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"{self.inner} on {self.device}"


def _plain(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.inner if isinstance(value, OnDevice) else value


def _factory(function):
    def make(*args, device, **kwargs):
        return OnDevice(function(*args, **kwargs, device="cpu"), device)

    return make


def _copy(source, target, non_blocking=False):
    _plain(target).copy_(_plain(source))
    return target


_library = torch.library.Library("aten", "IMPL")
for _function in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step, aten.eye.m):
    _library.impl(_function, _factory(_function), "PrivateUse1")
_library.impl(aten._copy_from.default, _copy, "PrivateUse1")


class Counts(TorchDispatchMode):
    """Operations that would be kernel launches, those that would make the host wait, and factorisations."""

    _READS = ("_local_scalar_dense", "nonzero", "_unique2", "equal", "masked_select")
    _FREE = ("empty", "empty_strided", "empty_like", "new_empty", "_unsafe_view", "lift_fresh")

    def __init__(self):
        super().__init__()
        self.launches, self.reads, self.looped = Counter(), 0, 0

    @property
    def factorisations(self):
        return self.launches["_linalg_eigh"] + self.launches["_linalg_svd"]

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, result = function.overloadpacket.__name__, function(*args, **(kwargs or {}))
        if any(isinstance(own, OnDevice) for own in tree_leaves((args, result))):
            to_host = name == "_to_copy" and not isinstance(result, OnDevice)
            self.reads += to_host or name in self._READS
            self.launches[name] += not (function.is_view or name in self._FREE or name in self._READS[:1])
            # CUDA takes these one matrix at a time.
            if name == "linalg_qr" or (name == "_linalg_svd" and max(args[0].shape[-2:]) > 32):
                self.looped += args[0].shape[:-2].numel()
        return result
