"""A second device, "simulated", that holds real values and keeps CUDA's rules.

It is a torch backend written in Python, which a process can install once. Its memory is the host's, and each
operator runs the CPU's kernel on it. Torch itself then refuses what needs the host, such as `numpy()`.
"""

import functools
from collections import Counter
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
CPU = torch.device("cpu")
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
_SETS = ("set_.source_Storage", "set_.source_Storage_storage_offset", "set_.source_Tensor")
_COMPOSITES = (
    "CompositeImplicitAutograd",
    "CompositeExplicitAutograd",
    "CompositeExplicitAutogradNonFunctional",
)
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
# On a GPU the host waits for these, because it needs a value or a size from the device.
_WAITS = ("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_linalg_check_errors")
_ALLOCATES = ("empty", "empty_strided", "resize_")
_libraries, _tallies, _generators = [], [], {}
_HostGenerator = torch.Generator


class Generator(_HostGenerator):
    def __new__(cls, device=None):
        generator = super().__new__(cls, "cpu")
        if device is not None and torch.device(device).type == "simulated":
            _generators[generator._cdata] = generator
        return generator

    def __init__(self, device=None):
        pass


def is_simulated(value):
    return isinstance(value, Tensor) and value.device.type == "simulated"


def host_view(tensor):
    """A CPU tensor on the same memory."""
    storage = getattr(tensor.untyped_storage(), "host", None) or torch.UntypedStorage(0)
    view = torch.empty(0, dtype=tensor.dtype, device=CPU)
    return view.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


def _placed(host, tensor=None):
    """A tensor on the device, or the one that is given, with the memory and layout of `host`."""
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), device(), memory.nbytes())
    storage.host = memory
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype) if tensor is None else tensor
    layout = (host.storage_offset(), host.shape, host.stride())
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, storage, *layout)
    return tensor


def record(kind, name):
    for tally in _tallies:
        tally[kind][name] += 1


def _refuse_mixing(op, name, args, leaves):
    written = args[0] if op._schema.is_mutable and args else None
    indices = args[1] if name in _INDEXING and is_simulated(args[0]) else ()
    for value in leaves:
        if isinstance(value, _HostGenerator) and value._cdata not in _generators:
            raise RuntimeError(f"Expected a 'simulated' device type for generator but found 'cpu' ({op})")
        on_host = isinstance(value, Tensor) and not is_simulated(value)
        if on_host and (value.ndim or value is written) and not any(value is index for index in indices):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but found simulated and cpu ({op})"
            )


def _run(op, *args, **kwargs):
    name, leaves, views = op.__name__.partition(".")[0], tree_leaves((args, kwargs)), {}
    _refuse_mixing(op, name, args, leaves)
    masked = name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    if name in _WAITS or "unique" in name or masked:
        record("reads", name)
    elif name not in _ALLOCATES:
        record("launches", name)

    def on_host(value):
        if is_simulated(value):
            return views.setdefault(id(value), (value, host_view(value)))[1]
        return CPU if isinstance(value, torch.device) else value

    def on_device(value):
        if not isinstance(value, Tensor):
            return value
        for tensor, view in views.values():
            if view is value:
                moved = (tensor.data_ptr(), tensor.shape, tensor.stride()) != (
                    view.data_ptr(),
                    view.shape,
                    view.stride(),
                )
                return _placed(view, tensor) if moved else tensor
        return _placed(value)

    if "out" in kwargs:
        # The dispatcher hands back as plain numbers those that it had wrapped in tensors.
        args = [
            torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
            if isinstance(value, int | float) and str(parameter.type) == "Tensor"
            else value
            for value, parameter in zip(args, op._schema.arguments, strict=False)
        ]
    return tree_map(on_device, op(*tree_map(on_host, args), **tree_map(on_host, kwargs)))


def _copy(source, target, non_blocking=False):
    record("launches" if is_simulated(target) else "reads", "copy")
    source, view = (host_view(tensor) if is_simulated(tensor) else tensor for tensor in (source, target))
    view.copy_(source)
    return target


def _convolution_backward(gradient, x, weight, *rest):
    return _run(aten.convolution_backward.default, gradient, x, weight, [len(weight)], *rest)


def _overload(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(aten, packet), overload or "default")


@functools.cache
def device():
    backend_registration._setup_privateuseone_for_python_backend("simulated")
    module = torch.get_device_module("simulated")
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    module.get_rng_state = lambda device: torch.get_rng_state()
    module.set_rng_state = lambda state, device: torch.set_rng_state(state)
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    library.impl("_copy_from", _copy, "PrivateUse1")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    # One at a time, since a fallback for all cannot be called from inside a dispatch mode.
    for whole_name in torch._C._dispatch_get_all_op_names():
        space, _, name = whole_name.partition("::")
        if space != "aten" or not has_kernel(whole_name, "CPU"):
            continue
        op = _overload(name)
        if name in _VIEWS + _SETS:
            library.impl(op, functools.partial(op.redispatch, _CPU_KERNEL), "PrivateUse1")
        elif not any(has_kernel(whole_name, key) for key in _COMPOSITES):
            library.impl(op, functools.partial(_run, op), "PrivateUse1")
    library.impl("convolution_overrideable", functools.partial(_run, aten.convolution.default), "PrivateUse1")
    library.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
    torch.Generator = Generator
    return torch.device("simulated", 0)


@contextmanager
def counting():
    """The kernels that a block launches, and the times that its host would wait for the device, by name."""
    _tallies.append({"launches": Counter(), "reads": Counter()})
    try:
        yield _tallies[-1]
    finally:
        _tallies.pop()
