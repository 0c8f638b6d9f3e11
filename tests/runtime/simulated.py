"""A simulated accelerator, "sim", that computes on the CPU. It is for a process of its own.

Like a real one it has its own random state, and refuses to mix its tensors with the CPU's.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
GENERATOR = torch.Generator()


class Backend(_DummyBackendModule):
    def get_rng_state(self, device=None):
        return GENERATOR.get_state()

    def set_rng_state(self, state, device=None):
        GENERATOR.set_state(state)

    def manual_seed(self, seed):
        GENERATOR.manual_seed(seed)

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

    def tolist(self):
        return self.held.tolist()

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
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    remote, target = any(isinstance(x, Remote) for x in tensors), kwargs.get("device")
    stays = remote if target is None else target.type == "sim"
    if not (remote or stays):
        return func(*args, **kwargs)
    local = [x for x in tensors if not isinstance(x, Remote) and x.dim()]
    indexing = func.__name__.lstrip("_").startswith(("index.", "index_put"))
    if indexing and isinstance(args[0], Remote):
        local = [x for x in local if x.is_floating_point()]
    if remote and local and func is not aten.copy_.default:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {func}.")
    inner, options = tree_map_only(Remote, lambda x: x.held, (args, kwargs))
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
    result = tree_map_only(torch.Tensor, Remote, result)
    return return_and_correct_aliasing(func, args, kwargs, result) if remote else result


def create(size, *stride, dtype=None, **options):
    return Remote((torch.empty_strided if stride else torch.empty)(size, *stride, dtype=dtype))


def upload(source, target, non_blocking=False):
    target.held.copy_(source)
    return target


KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("empty.memory_format", create, "PrivateUse1")
KERNELS.impl("empty_strided", create, "PrivateUse1")
KERNELS.impl("_copy_from", upload, "PrivateUse1")
