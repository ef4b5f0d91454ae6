"""A second device for machines without a GPU, on which a misplaced tensor is an error.

Its tensors are ordinary ones whose storage carries a mark. While the mode is active, torch reports
them as being on `DEVICE`, results inherit the mark, and CUDA's rules of placement apply.
"""

import types
from contextlib import contextmanager

import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from unfolded.training.loop import trainer

DEVICE = torch.device("lazy", 0)  # A kind that torch can name, and that nothing else here uses.
BETWEEN_DEVICES = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}


def is_placed(tensor):
    return not tensor.is_sparse and getattr(tensor.untyped_storage(), "placed", False)


def names_device(value):
    return isinstance(value, str | torch.device) and str(value).startswith(DEVICE.type)


def placed(result):
    for tensor in tree_leaves(result):
        if isinstance(tensor, torch.Tensor) and not tensor.is_sparse:
            tensor.untyped_storage().placed = True
    return result


class FakeDevice(TorchFunctionMode):
    """`uploads` counts the copies from the host, and `largest` has the largest tensor's bytes."""

    uploads = largest = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        on_device = any(map(is_placed, tensors))
        if name in ("to", "cpu", "type_as"):
            return self._moved(name, *args, **kwargs)
        if name == "__get__" and on_device and function.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if function.__self__.__name__ == "device" else False
        if name in ("numpy", "__array__") and on_device and not kwargs.get("force"):
            raise TypeError("A tensor on a device cannot become a NumPy array.")
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        if on_device:
            self._check(name, args, tensors)
        if kwargs.get("device") is not None:
            if name in ("tensor", "as_tensor") and on_device:
                return self._moved("to", args[0], **kwargs)
            if on_device := names_device(kwargs["device"]):
                kwargs = kwargs | {"device": "cpu"}
                args = [x.clone() if tensors and x is tensors[0] else x for x in args]
                self.uploads += name in ("tensor", "as_tensor")
        if on_device and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} got a generator of the CPU for a tensor on the device.")
        self.uploads += on_device and name == "new_tensor"
        result = function(*args, **kwargs)
        if on_device and isinstance(result, torch.Tensor) and not result.is_sparse:
            self.largest = max(self.largest, result.untyped_storage().nbytes())
        return placed(result) if on_device and name not in BETWEEN_DEVICES else result

    def _check(self, name, args, tensors):
        """The host may supply single numbers, and indices into a tensor on the device."""
        strays = [x for x in tensors if not is_placed(x) and (x.ndim or name in ("stack", "cat"))]
        if name in ("__getitem__", "__setitem__") and is_placed(args[0]):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            self.uploads += sum(isinstance(x, list) or any(x is y for y in strays) for x in index)
            strays = [x for x in strays if not any(x is own for own in index)]
        if strays and name not in BETWEEN_DEVICES:
            raise RuntimeError(f"{name} got tensors on the device and on the CPU.")

    def _moved(self, name, tensor, *args, **kwargs):
        target, dtype = name != "cpu" and is_placed(tensor), tensor.dtype
        for value in (*args, *kwargs.values()):
            if isinstance(value, torch.Tensor):
                target, dtype = is_placed(value), value.dtype
            elif isinstance(value, str | torch.device):
                target = names_device(value)
            dtype = value if isinstance(value, torch.dtype) else dtype
        self.uploads += target and not is_placed(tensor)
        result = tensor.to(dtype, copy=target != is_placed(tensor) or kwargs.get("copy", False))
        return placed(result) if target else result


@contextmanager
def fake_device():
    """With what torch's generators, Lightning and Sionna need to know of a device."""
    backend = types.SimpleNamespace(
        get_rng_state=lambda device: torch.get_rng_state(),
        set_rng_state=lambda state, device: None,
        manual_seed=torch.default_generator.manual_seed,
    )
    placement = trainer._placement

    def on_it(*arguments):
        return placement(*arguments) | {
            "accelerator": "cpu",
            "devices": 1,
            "strategy": SingleDeviceStrategy(DEVICE),
        }

    with pytest.MonkeyPatch.context() as patch:
        from sionna.phy import config

        patch.setattr(torch, DEVICE.type, backend, raising=False)
        patch.setattr(type(config), "available_devices", ["cpu", str(DEVICE)])
        patch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
        patch.setattr(trainer, "_placement", on_it)
        with FakeDevice() as mode:
            yield mode
