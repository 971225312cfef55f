"""Smoothing in time: a penalised spline, whose stiffness the data choose."""

import math

import numpy as np
from scipy.interpolate import BSpline

_MOST_COEFFICIENTS = 200  # this bounds the work, so that it grows only as the number of frames
_BEYOND = 2.0  # in median intervals: how far past its ends a spline is continued, in a line


class TimeSpline:
    """Fits columns of values at rising `times` (T,) by cubic splines, all with one stiffness.

    The penalty is on the third derivative, so that a rate of growth that changes steadily is not
    flattened, even at the ends. With fewer than five times the degree is lower. Errors of the
    values are independent; or if they are `chained`, those of the steps between them are.
    """

    def __init__(self, times: np.ndarray, chained: bool) -> None:
        self.times, self.chained = times, chained
        self.degree = k = min(len(times) - 1, 2 + (len(times) > 4))
        chosen = np.linspace(0, len(times) - 1, min(len(times), _MOST_COEFFICIENTS))
        breaks = np.r_[0, self._unit(times[chosen.round().astype(int)])[2:-2], 1]
        size = len(breaks) + k - 1
        self.basis = BSpline(np.r_[[0] * k, breaks, [1] * k], np.eye(size), k)
        self.fitted, root = np.linalg.qr(self._independent(self.basis(self._unit(times))))
        bends = self.basis((breaks[1:] + breaks[:-1]) / 2, k) * np.sqrt(np.diff(breaks))[:, None]
        inverse = np.linalg.inv(root)
        _, strengths, turn = np.linalg.svd(bends @ inverse)
        # In the columns of `modes`, both the misfit and the penalty are sums of squares.
        self.fitted, self.modes = self.fitted @ turn.T, inverse @ turn.T
        self.penalties = np.r_[strengths**2, np.zeros(k)]

    def likeliest_stiffness(self, values: np.ndarray) -> float:
        """Return the stiffness of greatest restricted likelihood for values (T, M)."""
        penalties = self.penalties[: -self.degree]
        if len(penalties) < 2:
            return 0.0  # too few times to tell noise from a bend
        tried = np.geomspace(0.01 / penalties.max(), 100 / penalties.min(), 100)
        own, rest = self._parts(values)
        lost = 1 / (1 + 1 / (tried[:, None] * penalties))
        squares = rest.sum() + lost @ (own[: -self.degree] ** 2).sum(1) + 1e-300
        cost = (len(self.times) - self.degree) * np.log(squares) - np.log(lost).sum(1)
        return float(tried[cost.argmin()])

    def values(self, values: np.ndarray, stiffness: float, at: np.ndarray) -> np.ndarray:
        """Return the splines (A, M) of values (T, M) at some times (A,).

        Past the ends they go on in a line for a short way, and then stay as they are.
        """
        reached = self._unit(at.clip(*self.reach))
        within = reached.clip(0, 1)
        rows = self.basis(within) + (reached - within)[:, None] * self.basis(within, 1)
        return rows @ self.modes @ (self._kept(stiffness)[:, None] * self._parts(values)[0])

    def slopes(self, values: np.ndarray, stiffness: float, at: np.ndarray) -> list[np.ndarray]:
        """Return the splines' slopes (A, M) at some times (A,), and their standard errors.

        Each column's errors come from its own scatter. Both are NaN beyond the `reach`, and the
        errors are NaN with only two times.
        """
        rows = self.basis(self._unit(at).clip(0, 1), 1) @ self.modes / np.ptp(self.times)
        rows[(at < self.reach[0]) | (at > self.reach[1])] = np.nan
        (own, rest), kept = self._parts(values), self._kept(stiffness)
        lost = 1 - kept if stiffness else self.penalties > 0
        variance = (rest + lost @ own**2) / (len(self.times) - self.degree)
        variance = variance if len(self.times) > 2 else variance * math.nan
        return [rows @ (kept[:, None] * own), np.sqrt(np.outer(rows**2 @ kept, variance))]

    @property
    def reach(self) -> tuple[float, float]:
        """The first and the last time at which the splines say anything."""
        beyond = _BEYOND * np.median(np.diff(self.times))
        return self.times[0] - beyond, self.times[-1] + beyond

    def _unit(self, times: np.ndarray) -> np.ndarray:
        """Return times as shares of the way from the first to the last."""
        return (times - self.times[0]) / np.ptp(self.times)

    def _independent(self, values: np.ndarray) -> np.ndarray:
        """Return the combinations (T, M) of values (T, M) whose errors are independent."""
        return np.diff(values, axis=0, prepend=0) if self.chained else values

    def _parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how much (K, M) of each mode values (T, M) have, and the squares (M,) left."""
        values = self._independent(values)
        own = self.fitted.T @ values
        return own, ((values - self.fitted @ own) ** 2).sum(0)

    def _kept(self, stiffness: float) -> np.ndarray:
        """Return the share (K,) of each mode that a spline of some stiffness keeps."""
        return 1 / (1 + stiffness * self.penalties)
