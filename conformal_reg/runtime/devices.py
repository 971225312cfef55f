"""Choosing the device and the precision that a piece of work runs in."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError


def checked_device(device: str | torch.device) -> torch.device:
    """Return the device, or raise `InputError` if tensors cannot really be put on it."""
    try:
        return torch.zeros(1, device=device).add(1).cpu().to(device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"device {device!r} cannot be used here: {reason}") from None


def on_host(devices: Iterable[Any]) -> bool:
    """Return whether all of some devices are the CPU. None stands for the CPU."""
    return all(one is None or torch.device(one).type == "cpu" for one in devices)


def images_at_once(devices: Iterable[Any]) -> int:
    """Return how many images the networks should see together. A CPU gains nothing from more."""
    return 1 if on_host(devices) else 8


def has_double(device: torch.device) -> bool:
    """Return whether a device can hold float64. Apple's GPUs cannot."""
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def precision_and_device(inputs: Iterable[Any], device: Any) -> Tensor:
    """Return a complex zero with the dtype and the device that results should have.

    Unless `device` is given, it is that of the tensors among `inputs`. The precision is double,
    unless there are tensors and none of them is, or the device has no double precision.
    """
    tensors = [part for part in inputs if isinstance(part, Tensor)]
    devices = {tensor.device for tensor in tensors}
    if device is None and len(devices) > 1:
        raise InputError(f"the specimens must be on one device, got {sorted(map(str, devices))}")
    device = checked_device(device if device is not None else next(iter(devices), "cpu"))
    double = any(t.dtype == torch.float64 for t in tensors) or not tensors
    dtype = torch.complex128 if double and has_double(device) else torch.complex64
    return torch.zeros((), dtype=dtype, device=device)
