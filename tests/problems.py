"""Problems with known answers. Nothing here uses the library's own warping or fitting."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from conformal_reg.plots.drawings import specimens

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"

drawings = cache(specimens)

MAPS = {
    "similarity": lambda z: 0.9 * np.exp(0.3j) * z + 0.04,
    "affine": lambda z: 0.9 * z + (0.1 + 0.05j) * z.conj(),
    "mobius": lambda z: 0.9 * z / (1 - (0.2 + 0.2j) * z),
    "conformal": lambda z: 0.9 * (z + 0.06j * z**2 + 0.16 * z**3),
    "diffeomorphic": lambda z: 0.9 * z + 0.08 * np.sin(3 * z.imag) + 0.1j * z.real**2,
}


class Pair(NamedTuple):
    fixed: np.ndarray
    moving: np.ndarray
    points: np.ndarray
    truth: np.ndarray

    def error(self, result):
        return np.linalg.norm(result.to_moving(self.points) - self.truth, axis=1).mean()


def xy(z):
    return np.stack([z.real, z.imag], -1)


def pixels(shape):
    y, x = np.mgrid[: shape[0], : shape[1]]
    return x + 1j * y


def sampled(image, at, **options):
    return ndimage.map_coordinates(image, [at.imag, at.real], **options)


@cache
def texture(seed=0, side=512):
    """A random picture with detail at every scale, in about [0, 1]."""
    random = np.random.default_rng(seed)
    layers = [ndimage.gaussian_filter(random.normal(size=(side, side)), s) for s in (2, 5, 12)]
    return 0.5 + 0.08 * sum(layer / layer.std() for layer in layers)


def planted(phi, shape=(128, 160), other=None, zoom=1.0, noise=0.005, seed=0):
    """fixed(z) = moving(phi(z)), with the moving image `zoom` times as finely sampled."""
    other = other or tuple(round(side * zoom) for side in shape)
    centre, there = (complex(s[1] - 1, s[0] - 1) / 2 for s in (shape, other))
    radius, random = np.hypot(*shape) / 2, np.random.default_rng(seed)
    images = radius * phi((pixels(shape) - centre) / radius)
    fixed, moving = (
        sampled(texture(seed), at + 255.5 * (1 + 1j), mode="reflect")
        + noise * random.normal(size=at.shape)
        for at in (images, (pixels(other) - there) / zoom)
    )
    seen = (abs(xy(images * zoom)) < 0.85 * xy(np.array(there))).all(-1)
    seen &= (abs(xy(pixels(shape) - centre)) < 0.85 * xy(np.array(centre))).all(-1)
    return Pair(fixed, moving, xy(pixels(shape)[seen])[::7], xy(there + zoom * images[seen])[::7])


class TimeLapse(NamedTuple):
    frames: list
    times: np.ndarray
    mask: np.ndarray  # of the first frame
    places: np.ndarray  # (T, P, 2)
    rates: np.ndarray  # (T, P)


@cache
def time_lapse(count, widening=1.0, contrast=1.0):
    """An oval whose pattern, light and pose change, growing as s (exp(kz) - 1)/k at uneven times.

    With less `widening` it grows evenly, its width at only that share of the rate of its length.
    """
    random, here = np.random.default_rng(0), pixels((150, 130))
    times = np.arange(count) + 0.3 * (np.arange(count) % 2)
    points = np.array([0, 0.4, -0.3 + 0.4j, -0.8j, 0.8j, 0.2 - 0.5j])
    frames, places, rates = [], [], []
    for t in times:
        k, size = 1e-6 + 0.04j * t * (widening == 1), 36 * np.exp(0.05 * t)
        narrow = np.exp(0.05 * t * (widening - 1)) - 1
        centre, pose = (
            65 + 75j + random.normal(size=2) @ [1, 1j],
            size * np.exp(0.02j * random.normal()),
        )
        w = (here - centre) / pose
        z = np.log1p(k * (w - w.real * narrow / (1 + narrow))) / k
        cover = (0.5 + 0.7 * size * (1 - np.hypot(z.real / 0.7, z.imag))).clip(0, 1)
        blend = np.cos(0.15 * t) * (texture(0) - 0.5) + np.sin(0.15 * t) * (texture(1) - 0.5)
        leaf = 0.45 + contrast * 0.7 * sampled(blend, 256 + 256j + 60 * z, order=1)
        light = 1 + 0.2 * np.sin(t) * here.real / 130
        frames.append(np.float32(random.normal(light * (0.1 + cover * leaf), 0.01)))
        w = np.expm1(k * points) / k
        places.append(xy(centre + pose * (w + narrow * w.real)))
        rates.append(0.025 * (1 + widening) + (0.04j * points).real * (widening == 1))
        if t == 0:
            mask = cover > 0.5
    return TimeLapse(frames, times, mask, np.array(places), np.array(rates))


def landmark_pair(phi, count=20, noise=0.0, seed=0):
    """Points in a disc of radius 100, and their images."""
    random = np.random.default_rng(seed)
    z = np.sqrt(random.uniform(size=count)) * np.exp(2j * np.pi * random.uniform(size=count))
    return xy(100 * z + 200 + 150j), xy(100 * phi(z) + 300) + noise * random.normal(size=(count, 2))


def staged(drawing, shape, scale, angle, centre, background=None):
    """A drawing placed on a larger frame: the image, and its landmarks there."""
    image = drawing.image / 255
    own = complex(image.shape[1] - 1, image.shape[0] - 1) / 2
    turn = scale * np.exp(1j * angle)
    at = (pixels(shape) - centre) / turn + own
    blurred = ndimage.gaussian_filter(image, (0.4 / scale, 0.4 / scale, 0))
    result = np.dstack(
        [sampled(blurred[..., c], at, order=1, cval=image[0, 0, c]) for c in range(3)]
    )
    if background is not None:
        body = ndimage.binary_fill_holes(abs(image - image[0, 0]).sum(-1) > 0.1)
        inside = sampled(body.astype(float), at, order=1)[..., None]
        result = inside * result + (1 - inside) * np.asarray(background)
    return result, xy((drawing.landmarks @ [1, 1j] - own) * turn + centre)


def bend(z, angle):
    """Curls the segment from -1 to 1 through an angle."""
    return (np.exp(0.5j * angle * z) - 1) / (0.5j * angle)


def bent_fish(angle=np.pi / 2):
    """Our fish, straight and bent: each as an image and its landmarks."""
    fish = drawings()["fish"][0]
    centre, half = fish.landmarks.mean(0) @ [1, 1j], np.ptp(fish.landmarks[:, 0]) / 2
    k, there = 0.5j * angle / half, 350 + 250j
    at = centre + np.log(1 + k * (pixels((600, 700)) - there)) / k
    channels = fish.image.transpose(2, 0, 1) / 255
    image = np.dstack([sampled(c, at, order=1, cval=c[0, 0]) for c in channels])
    truth = there + half * bend((fish.landmarks @ [1, 1j] - centre) / half, angle)
    return (fish.image, fish.landmarks), (image, xy(truth))


def chain_of_textures():
    """Three pictures, of which the middle one shares half its detail with each of the others.

    The points of each lie `shift` further right and down than those of the one before.
    """
    first, last, shift = texture(1), texture(2), np.array([6, 4])
    layers = first, 0.5 + (first + last - 1) / 2**0.5, last
    crops = [layer[40 - 4 * k :, 40 - 6 * k :][:200, :240] for k, layer in enumerate(layers)]
    return crops, shift


def relative_error(result, points, truth):
    """Mean error as a share of the radius of the true points."""
    radius = np.linalg.norm(truth - truth.mean(0), axis=1).max()
    return np.linalg.norm(result.to_moving(points) - truth, axis=1).mean() / radius


def scaling_arc(c, alpha):
    """The arc length of the maps cz, over √(π/2); it is linear in time along a geodesic."""
    return (c * np.sqrt(c**2 + 2 * alpha) + 2 * alpha * np.arcsinh(c / np.sqrt(2 * alpha))) / 2


def disc_quadrature(order=40):
    """Points and weights that integrate polynomials in z and z̄ over the disc exactly."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    r = (nodes + 1) / 2
    z = r[:, None] * np.exp(2j * np.pi * np.arange(2 * order) / (2 * order))
    return z.ravel(), np.repeat(weights * r * np.pi / (2 * order), 2 * order)
