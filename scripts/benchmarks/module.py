"""The module with its search, on batches of real photographs, beside `register` on the same."""

import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

import conformal_reg as cr
from conformal_reg.imaging import dinov2

from . import sets

SIDE = 384


def photographs() -> None:
    """Print each method's errors, statuses and time, with each set as one batch."""
    rows: dict = {_by_module: [], _by_register: []}
    for folder in sets.folders("photographs"):
        pairs = sets.pairs(folder)
        fixed, own = zip(*(squared(pair.fixed) for pair in pairs), strict=True)
        moving, other = zip(*(squared(pair.moving) for pair in pairs), strict=True)
        points = [(pair.points + 0.5) * zoom - 0.5 for pair, zoom in zip(pairs, own, strict=True)]
        for method, found in rows.items():
            dinov2.forget()
            start = time.perf_counter()
            answers = method(torch.stack(fixed), torch.stack(moving), points)
            seconds = (time.perf_counter() - start) / len(pairs)
            found += [
                (pair.error((places + 0.5) / zoom - 0.5), status == "converged", seconds)
                for pair, zoom, (places, status) in zip(pairs, other, answers, strict=True)
            ]
    for name, found in zip(("module", "register"), rows.values(), strict=True):
        errors, believed, seconds = np.array(found).T
        lost, believed = errors > sets.LOST, believed > 0
        print(
            f"{name} ({len(found)}): median {np.median(errors):.2f}, lost {lost.sum()}, "
            f"silent {(lost & believed).sum()}, false alarms {(~lost & ~believed).sum()}; "
            f"{seconds.mean():.2f} s a pair"
        )


def squared(path: Path) -> tuple[torch.Tensor, np.ndarray]:
    """Return an image, reduced and padded to (3, SIDE, SIDE); and the reduction of x and of y."""
    image = torch.tensor(np.atleast_3d(cr.read_image(path))).movedim(2, 0)[None, :3].float()
    shape = np.array(image.shape[2:])
    size = (shape * SIDE / shape.max()).round().astype(int)
    small = F.interpolate(image / image.max(), size.tolist(), mode="bilinear", antialias=True)
    small = F.pad(small, (0, SIDE - size[1], 0, SIDE - size[0]), "replicate")
    return small[0].expand(3, -1, -1), (size / shape)[::-1]


def _by_module(fixed: torch.Tensor, moving: torch.Tensor, points: list) -> list[tuple]:
    found = cr.RegistrationObjective(fixed, moving, loss="features", start="search").solve()
    return [(found.to_moving(own)[k], found.status[k]) for k, own in enumerate(points)]


def _by_register(fixed: torch.Tensor, moving: torch.Tensor, points: list) -> list[tuple]:
    results = zip(cr.register(fixed, moving), points, strict=True)
    return [(result.to_moving(own), result.status) for result, own in results]
