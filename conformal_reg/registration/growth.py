"""Local growth: by how much a map multiplies small lengths on the specimen."""

import numpy as np
import torch
from torch import Tensor

from ..imaging.resample import between_knots, tiles
from .mapping import Mapping

_KNOTS = 200  # to a radius: growth is linear between them in an image


class Growth:
    """The growth of a fitted map: the square root of its local change of area.

    It is `absolute` if both pixel sizes are known, or if the pose was not free, which takes the two
    images' pixels to be of one size. Otherwise it is relative to the growth of the whole specimen.
    `whole` is that growth, and `unit` converts a ratio of pixels to the units of this class.
    """

    def __init__(self, mapping: Mapping, free_pose: bool) -> None:
        self.mapping, self.absolute = mapping, bool(mapping.pixel_sizes) or not free_pose
        whole = float(self._in_pixels(mapping.seeds).square().nanmean().sqrt())
        own, other = mapping.pixel_sizes or (1, 1)
        self.unit = other / own if self.absolute else 1 / whole
        self.whole = whole * self.unit

    def at(self, pixels: Tensor) -> Tensor:
        """Return the growth (P,) at complex fixed pixels (P,); NaN off the specimen."""
        on = self.mapping.off_specimen(pixels) <= 0
        return torch.where(on, self._in_pixels(pixels) * self.unit, torch.nan)

    def image(self, shape: tuple[int, int]) -> np.ndarray:
        """Return the growth at every pixel of a fixed image of `shape`, as float32."""
        image = torch.full(shape, torch.nan, dtype=torch.float32, device="cpu")
        stride = 1 + int(self.mapping.fixed.radius / _KNOTS)

        def value_and_distance(pixels: Tensor) -> Tensor:
            away = self.mapping.off_specimen(pixels)
            near = away < 2 * stride / self.mapping.fixed.radius
            values = torch.full_like(away, torch.nan)
            return torch.complex(values.masked_scatter(near, self._in_pixels(pixels[near])), away)

        like = image.new_zeros((), dtype=torch.complex128)
        for part, knots in tiles(value_and_distance, shape, like, stride):
            values, away = between_knots(torch.view_as_real(knots), part, stride).unbind(-1)
            image[part] = torch.where(away <= 0, values * self.unit, torch.nan)
        return image.numpy()

    def _in_pixels(self, pixels: Tensor) -> Tensor:
        """Return the growth at complex fixed pixels, in moving pixels for each fixed pixel."""
        most, least = self.mapping.stretches(pixels)
        return (most * least).sqrt()
