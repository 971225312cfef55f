"""Choosing the device and the precision that a piece of work runs in."""

import torch

from ..errors import InputError


def checked_device(device: str | torch.device) -> torch.device:
    """A device that tensors can really be put on."""
    try:
        return torch.zeros(1, device=device).add(1).cpu().to(device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"device {device!r} cannot be used here: {reason}") from None


def has_double(device: torch.device) -> bool:
    """Whether a device can hold float64. Apple's GPUs cannot."""
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
