"""Coordinates without bounds, in which the sampler moves, and the priors in those.

A number with one bound is measured by the logarithm of its distance from that, and one with two by
a logit. A kernel cannot call SciPy, so each prior's logarithm is a cubic spline, whose knots crowd
where the prior has its weight. Then any distribution serves, and a new one compiles nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._prior import Prior

# The knots are evenly spaced in the inverse hyperbolic sine of a prior's own deviations.
_REACH = 12.0
_PIECES = 2048
_IMPOSSIBLE = -1e12
_ONE_DEVIATION = np.array([0.16, 0.5, 0.84])
_LARGEST_LOG = 300.0


class Coordinates(NamedTuple):
    """Each field has a row for each unknown."""

    low: Any
    high: Any
    centre: Any
    scale: Any
    """The prior's median and deviation, in the coordinates."""
    spline: Any

    @classmethod
    def of(cls, priors: list[Prior]) -> "Coordinates":
        from scipy.interpolate import PchipInterpolator

        low, high = np.transpose([(prior.low, prior.high) for prior in priors])
        bounds = cls(low, high, None, None, None)
        below, centre, above = bounds.place(
            np.transpose([p.quantile(_ONE_DEVIATION) for p in priors])
        )
        scale = (above - below) / 2
        knots = centre + scale * np.sinh(np.linspace(-_REACH, _REACH, _PIECES + 1))[:, None]
        logs = [p.log_density(x) for p, x in zip(priors, bounds.values(knots)[0].T, strict=True)]
        table = np.where(np.isfinite(logs), logs, _IMPOSSIBLE).clip(_IMPOSSIBLE)
        spline = PchipInterpolator(np.arange(_PIECES + 1), table, axis=1).c.transpose(2, 1, 0)
        return cls(low, high, centre, scale, np.ascontiguousarray(spline))

    @np.errstate(all="ignore")
    def place(self, values: Array) -> Array:
        """The coordinates of values."""
        above, below = (
            np.where(np.isinf(x), 0, np.log(x)) for x in (values - self.low, self.high - values)
        )
        return np.where(np.isinf(self.low) & np.isinf(self.high), values, above - below)

    def values(self, place: Any) -> tuple[Any, Any]:
        """The values at coordinates, in NumPy or JAX; and the logarithms of their derivatives."""
        xp = jnp if isinstance(place, jax.Array) else np
        floor, ceiling = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(floor, self.low, 0), xp.where(ceiling, self.high, 0)
        x = xp.clip(place, -_LARGEST_LOG, _LARGEST_LOG)
        rising = xp.exp(x)
        width = xp.where(floor & ceiling, high - low, 1)
        cases = [floor & ceiling, floor, ceiling]
        values = [low + width / (1 + 1 / rising), low + rising, high - 1 / rising, place]
        logs = [
            xp.log(width) + place - 2 * xp.log1p(rising) - 2 * xp.maximum(place - x, 0),
            place,
            -place,
            0.0,
        ]
        return tuple(
            xp.where(cases[0], a, xp.where(cases[1], b, xp.where(cases[2], c, d)))
            for a, b, c, d in (values, logs)
        )

    def log_prior(self, place: jax.Array) -> jax.Array:
        """That of the coordinates, up to a constant."""
        along = (jnp.arcsinh((place - self.centre) / self.scale) / _REACH + 1) * (_PIECES / 2)
        piece = jnp.clip(along.astype(int), 0, _PIECES - 1)
        own = self.spline[np.arange(len(place)), piece]
        share = along - piece
        logs = ((own[:, 0] * share + own[:, 1]) * share + own[:, 2]) * share + own[:, 3]
        inside = (along >= 0) & (along <= _PIECES)
        return jnp.sum(jnp.where(inside, logs, -jnp.inf) + self.values(place)[1])
