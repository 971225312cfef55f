"""Train a small network to predict the conformal map between two images.

It learns from pixels alone, with the geodesic distance as its regulariser. Run it with python, or
unchanged with ``torchrun --standalone --nproc-per-node 2``.
"""

import argparse
import os
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, distributed, nn

import conformal_reg as cr

SIDE, TERMS = 32, 4


class Predictor(nn.Module):
    """(B, 2, H, W) pairs to coefficients that cannot fold."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = cr.EmbeddingLayer(TERMS)
        head = nn.Linear(128, self.embedding.in_features)
        nn.init.zeros_(head.weight)  # start at the identity
        nn.init.zeros_(head.bias)
        layers: list[nn.Module] = []
        for before, after in ((2, 16), (16, 32), (32, 32)):
            layers += [nn.Conv2d(before, after, 4, 2, 1), nn.GroupNorm(4, after), nn.GELU()]
        self.network = nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, 128), nn.GELU(), head)

    def forward(self, pairs: Tensor) -> Tensor:
        return self.embedding(0.1 * self.network(pairs))


def make_pairs(count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Smooth random images, each under a random map: fixed and moving stacked, and the maps."""
    noise = torch.randn(count, 1, 6, 6, generator=random)
    moving = F.interpolate(noise, (SIDE, SIDE), mode="bicubic")
    maps = cr.EmbeddingLayer(TERMS)(0.06 * torch.randn(count, 2 * TERMS, generator=random))
    return torch.cat([cr.warp(moving, maps, padding_mode="border"), moving], 1), maps


def loss_of(model: nn.Module, pairs: Tensor) -> Tensor:
    maps = model(pairs)
    mismatch = F.mse_loss(cr.warp(pairs[:, 1:], maps, padding_mode="border"), pairs[:, :1])
    return (
        mismatch
        + 0.01 * cr.geodesic_distance([0, 1], maps, n_terms=TERMS, n_steps=4).square().mean()
    )


def point_error(maps: Tensor, truth: Tensor) -> float:
    """The mean distance in pixels, over the image, between two batches of maps."""
    side = torch.linspace(-0.5, 0.5, 9, device=maps.device) * 2**0.5
    return (
        float(cr.ConformalMap(maps - truth)(side + 1j * side[:, None]).abs().mean()) * SIDE / 2**0.5
    )


def main(steps: int, device: str, gradients: Path | None) -> None:
    rank = int(os.environ.get("RANK", 0))
    torch.manual_seed(0)
    model = trained = Predictor().to(device)
    if "RANK" in os.environ:
        distributed.init_process_group("gloo")
        trained = nn.parallel.DistributedDataParallel(model)
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    random = torch.Generator().manual_seed(rank)
    for step in range(steps):
        optimiser.zero_grad()
        loss_of(trained, make_pairs(64, random)[0].to(device)).backward()
        if gradients and step == 0:
            torch.save(model.network[-1].weight.grad, gradients / f"rank{rank}.pt")
        optimiser.step()
        schedule.step()
    if rank == 0:
        pairs, truth = (t.to(device) for t in make_pairs(500, torch.Generator().manual_seed(10**6)))
        with torch.no_grad():
            before, after = (
                point_error(maps, truth)
                for maps in (model.embedding(torch.zeros(2 * TERMS, device=device)), model(pairs))
            )
        print(f"point error on unseen pairs: {before:.3f} px before, {after:.3f} px after")
    if distributed.is_initialized():
        # gloo aborts a process that exits while its threads still hold work from the last step.
        distributed.barrier()
        del trained
        distributed.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--gradients", type=Path, help="a folder to save the first gradients in")
    main(**vars(parser.parse_args()))
