"""Finding the blank padding that an editor leaves round a photograph that it has turned."""

import numpy as np

_FILLED = 0.95  # the share of the rectangle that the photograph must fill


def find_photograph(image: np.ndarray) -> np.ndarray | None:
    """Return the (x, y) corners (4, 2) of a rotated photograph within a padded image (C, h, w).

    Returns None if the image, which should be a small copy, is not padded. Padding is exactly one
    colour, and surrounds a full rectangle with detail in it. Its edges would otherwise be the
    strongest feature of the image, and be mistaken for the specimen's.
    """
    corners, spread = image[:, [0, 0, -1, -1], [0, -1, 0, -1]], float(np.ptp(image))
    if (abs(corners - np.median(corners, 1, keepdims=True)).max(0) <= 1e-3 * spread).sum() < 3:
        return None
    content = abs(image - np.median(corners, 1)[:, None, None]).max(0) > 1e-3 * spread
    if not 0.02 < content.mean() < 0.99:
        return None
    y, x = np.indices(content.shape).reshape(2, -1)
    z, stride = x + 1j * y, content.size // 4000 | 1
    rows = np.flatnonzero(content.any(1))
    ends = content[rows].argmax(1), content.shape[1] - 1 - content[rows, ::-1].argmax(1)
    rim = np.concatenate([end + 1j * rows for end in ends])

    # Of the rectangles round the content, take the one with the least area on the image.
    turns = np.exp(1j * np.radians(np.arange(0, 90, 0.5)))[:, None]
    bounds = [
        f(part, 1, keepdims=True) for part in _real_and_imag(rim / turns) for f in (np.min, np.max)
    ]
    left, right, top, bottom = bounds
    u, v = _real_and_imag(z[::stride].astype(np.complex64) / turns.astype(np.complex64))
    areas = ((u >= left) & (u <= right) & (v >= top) & (v <= bottom)).mean(1)
    best = int(areas.argmin())
    inset = 2  # past the pixels that are part padding
    left, right, top, bottom = (
        b[best, 0] + s * inset for b, s in zip(bounds, (1, -1, 1, -1), strict=True)
    )
    u, v = _real_and_imag(z / turns[best])
    inside = (u >= left) & (u <= right) & (v >= top) & (v <= bottom)
    if inside.sum() < 100 or content.mean() < _FILLED * areas[best]:
        return None
    if image.reshape(len(image), -1)[:, inside].std(1).max() < 0.02 * spread:
        return None  # a plain square is a shape, not a photograph
    box = np.array([left + 1j * top, right + 1j * top, right + 1j * bottom, left + 1j * bottom])
    return np.stack(_real_and_imag(box * turns[best]), 1)


def _real_and_imag(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the real and the imaginary part of z."""
    return z.real, z.imag
