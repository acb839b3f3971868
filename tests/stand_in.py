"""A device that, like a GPU, refuses to mix with CPU tensors. It counts calls and host reads.

It takes over torch's one slot for an outside back end, so it runs in a process of its own.
"""

import torch
from torch.utils import backend_registration

aten = torch.ops.aten
backend_registration._setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
COUNTS = {"calls": 0, "synchronisations": 0}
# These return a value, or a shape that depends on values, so the host has to wait for them.
_WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "_unique2",
    "unique_dim",
    "unique_consecutive",
    "masked_select",
    "_linalg_check_errors",
    "_linalg_eigh",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class StandIn(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        with torch.inference_mode(held.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
            )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"StandIn({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return StandIn(inner["held"])

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        # In inference mode, operations arrive before they are broken down into basic ones.
        result = func.decompose(*args, **(kwargs or {}))
        return _run(func, args, kwargs or {}) if result is NotImplemented else result


def tree_leaves(value):
    """As torch's own, which would take half of the time."""
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in tree_leaves(part)]
    return [value]


def tree_map(change, value):
    if isinstance(value, dict):
        return {key: tree_map(change, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([tree_map(change, part) for part in value])
    return change(value)


def _run(func, args, kwargs):
    name = func.overloadpacket.__name__
    # A GPU takes indices and single numbers from the CPU, and nothing else.
    operands = (args[0], args[2:]) if name in _INDEXING else (args, kwargs)
    plain = [
        x
        for x in tree_leaves(operands)
        if isinstance(x, torch.Tensor) and not isinstance(x, StandIn)
    ]
    if name != "copy_" and any(x.dim() or (x is args[0] and name.endswith("_")) for x in plain):
        raise RuntimeError(f"{name}: expected all tensors on {DEVICE}, but found one on the CPU")
    leaving = kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu"
    masks = name in _INDEXING and any(x is not None and x.dtype == torch.bool for x in args[1])
    to_host = (name == "_to_copy" and leaving) or (
        name == "copy_" and not isinstance(args[0], StandIn)
    )
    COUNTS["calls"] += not func.is_view
    COUNTS["synchronisations"] += name in _WAITING or masks or to_host
    outer = {id(x.held): x for x in tree_leaves((args, kwargs)) if isinstance(x, StandIn)}
    outer |= {id(x): x for x in plain}
    inner_args, inner_kwargs = tree_map(
        lambda x: x.held if isinstance(x, StandIn) else x, (args, kwargs)
    )
    if "device" in kwargs:
        inner_kwargs["device"] = torch.device("cpu")
    result = func(*inner_args, **inner_kwargs)

    def wrapped(value):
        if not isinstance(value, torch.Tensor) or leaving:
            return value
        if func._schema.is_mutable and id(value) in outer:
            known = outer[id(value)]
            if isinstance(known, StandIn) and (known.shape, known.stride()) != (
                value.shape,
                value.stride(),
            ):
                with torch._C._DisableTorchDispatch():  # an `out=` that was resized
                    known.data = StandIn(value)
            return known
        return StandIn(value)

    return tree_map(wrapped, result)


_LIBRARY = torch.library.Library("aten", "IMPL")
for _factory in (aten.empty.memory_format, aten.empty_strided.default):
    _LIBRARY.impl(_factory, lambda *a, _made=_factory, **k: _run(_made, a, k), "PrivateUse1")
_LIBRARY.impl(
    aten._copy_from.default,
    lambda source, target, *_: _run(aten.copy_.default, (target, source), {}),
    "PrivateUse1",
)
