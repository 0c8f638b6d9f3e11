"""A simulated accelerator, "sim", that computes on the CPU. It is for a process of its own.

Like a real one it has its own random state, and refuses the CPU's tensors and generators. Only
elementwise operations take a scalar from the CPU. It counts the operations that make the host wait.
"""

from collections import Counter
from contextlib import nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
GENERATOR = torch.Generator()
#: By name, the operations whose result, or whose result's shape, the host has had to read.
READS = Counter()
_READING = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "_linalg_check_errors"),
    *("_linalg_eigh", "_linalg_svd"),
}
_TAKING_SCALARS = {"where", "masked_fill", "fill", "index_put", "index_put_impl", "index_fill"}


class Backend(_DummyBackendModule):
    def get_rng_state(self, device=None):
        return GENERATOR.get_state()

    def set_rng_state(self, state, device=None):
        GENERATOR.set_state(state)

    def manual_seed(self, seed):
        GENERATOR.manual_seed(seed)

    def device(self, device):
        return nullcontext()

    def synchronize(self, device=None):
        pass

    manual_seed_all = manual_seed


_setup_privateuseone_for_python_backend("sim", Backend())
DEVICE = torch.device("sim", 0)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        self.held = held
        return self

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def tolist(self):
        READS["tolist"] += 1
        return self.held.tolist()

    def __format__(self, spec):
        return format(self.held, spec)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


class Simulation(TorchDispatchMode):
    """Catches the functions that create a tensor on the device."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


def run(func, args, kwargs):
    tensors = []
    inner = unwrap(args, tensors)
    options = {name: unwrap(x, tensors) for name, x in kwargs.items()}
    remote, target = any(isinstance(x, Remote) for x in tensors), kwargs.get("device")
    stays = remote if target is None else target.type == "sim"
    if not (remote or stays):
        return func(*args, **kwargs)
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a 'sim' device type for generator, in {func}.")
    if remote:
        check_and_count(func, args, tensors, stays)
    if target is not None:
        options["device"] = torch.device("cpu")
    if torch.Tag.nondeterministic_seeded in func.tags:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(GENERATOR.get_state())
            result = func(*inner, **options)
            GENERATOR.set_state(torch.get_rng_state())
    else:
        result = func(*inner, **options)
    if func is aten.copy_.default:
        return args[0]
    if not stays:
        return result
    result = wrap(result)
    aliases = remote and (func.is_view or func._schema.is_mutable)
    return return_and_correct_aliasing(func, args, kwargs, result) if aliases else result


def unwrap(x, found):
    if isinstance(x, torch.Tensor):
        found.append(x)
        return x.held if isinstance(x, Remote) else x
    return [unwrap(part, found) for part in x] if isinstance(x, list | tuple) else x


def wrap(x):
    if isinstance(x, list | tuple):
        return type(x)([wrap(part) for part in x])
    return Remote(x) if isinstance(x, torch.Tensor) else x


def check_and_count(func, args, tensors, stays):
    name = func.overloadpacket.__name__
    if name == "copy_":
        READS["copy"] += not isinstance(args[0], Remote)
        return
    local = [x for x in tensors if not isinstance(x, Remote)]
    indexing = name.strip("_") in ("index", "index_put", "index_put_impl")
    if indexing and isinstance(args[0], Remote):
        local = [x for x in local if not any(x is index for index in args[1])]
    elementwise = torch.Tag.pointwise in func.tags and len(tensors) == 2 and "clamp" not in name
    writes_to_host = func._schema.is_mutable and not isinstance(args[0], Remote)
    if (elementwise or name.strip("_") in _TAKING_SCALARS) and not writes_to_host:
        local = [x for x in local if x.dim()]
    if local:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {func}.")
    masked = indexing and any(isinstance(x, Remote) and x.dtype == torch.bool for x in args[1])
    if name in _READING or masked or not stays:
        READS[name] += 1


def create(size, *stride, dtype=None, **options):
    return Remote((torch.empty_strided if stride else torch.empty)(size, *stride, dtype=dtype))


def upload(source, target, non_blocking=False):
    target.held.copy_(source)
    return target


KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("empty.memory_format", create, "PrivateUse1")
KERNELS.impl("empty_strided", create, "PrivateUse1")
KERNELS.impl("_copy_from", upload, "PrivateUse1")
