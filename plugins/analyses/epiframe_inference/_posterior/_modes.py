"""The modes of a posterior, from the optima of its likelihood, and the places to start chains."""

from typing import NamedTuple

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import Array
from epiframe_inference._posterior._coordinates import Coordinates
from epiframe_inference._posterior._density import (
    Form,
    Numbers,
    density_of,
    from_prediction,
    with_gradient,
)
from epiframe_inference._posterior._reverse import ERROR, cheaper_grid

_MOST_CLIMBS = 6
_SAME_PLACE = 1e-2  # of the box
_INSIDE = np.array([1e-6, 1 - 1e-6])  # shares of a prior
_APART = 6.0  # standard deviations between modes
_NEGLIGIBLE = np.log(200)  # A mode with this much less weight gets no chain.
_FLAT = 0.01  # a gradient, for each standard deviation
_CLIMBING_STEPS = 200
_OVERDISPERSED = 1.5
_HOPELESS = 1e30
_QUICK_RTOL = 1e-6


class Mode(NamedTuple):
    place: Array
    height: float
    factor: Array
    """Times its transpose, about the covariance there."""

    @property
    def log_weight(self) -> float:
        return self.height + np.linalg.slogdet(self.factor)[1]


class Landscape:
    """The density of a posterior, and its `modes`, the weightiest first.

    If `quick`, the model is solved no better than the data can tell at the best fit.
    """

    def __init__(self, evidence: Evidence, optima: list[Point], quick: bool = True) -> None:
        self._evidence = evidence
        series = evidence.compared.series
        self.priors = evidence.unknowns.priors + [
            x.spread_prior() for x in series if x.estimates_spread
        ]
        self.coordinates = Coordinates.of(self.priors)
        optima = _distinct(optima)
        values = evidence.unknowns.box.values(optima[0].place)
        means = evidence.predict(values)[0]
        weights = np.zeros(means.shape)
        for one, spread in zip(series, optima[0].spreads, strict=True):
            score = one.noise.score(one.seen, means.flat[one.cells], spread, one.spans)
            weights.flat[one.cells] = score.weight
        fixed = cheaper_grid(evidence, values, weights) if quick else None
        if quick and fixed is None and evidence.solving.rtol is None:
            errors = evidence.predict(values, _QUICK_RTOL, quick=True)[0] - means
            if not np.sum(weights * errors**2) < ERROR**2:
                evidence.predict(values)
        self.density: tuple[Form, Numbers] = density_of(evidence, self.coordinates, fixed)
        self.quick = fixed is not None or self.density[1].run.rtol != evidence.predict.rtol
        starts = [*map(self._place, optima), self.coordinates.centre]
        try:
            self.modes = self._weighty([self._climbed(self._climbed(x).place) for x in starts])
        except ValueError:
            if fixed is None:
                raise
            self.__init__(evidence, optima, False)  # type: ignore[misc]  # A rate has a loop.

    def at(self, place: Array) -> tuple[float, Array]:
        """The logarithm of the density, and its gradient."""
        form, numbers = self.density
        if form.steps:
            height, gradient = with_gradient(form, numbers, place)
        else:
            values = self.coordinates.values(place)[0][: form.unknowns]
            found = self._evidence.predict(values, numbers.run.rtol, self.quick)
            height, gradient = from_prediction(form.noises, numbers, place, *found)
        return (float(height), gradient) if np.isfinite(gradient).all() else (-np.inf, gradient)

    def _place(self, point: Point) -> Array:
        series = self._evidence.compared.series
        spreads = [x for x, one in zip(point.spreads, series, strict=True) if one.estimates_spread]
        values = np.append(self._evidence.unknowns.box.values(point.place), spreads)
        limits = np.transpose([prior.quantile(_INSIDE) for prior in self.priors])
        place = self.coordinates.place(np.clip(values, *limits))
        return np.where(np.isfinite(place), place, self.coordinates.centre)

    def _factor(self, place: Array) -> Array:
        """From the Fisher information and the priors' widths."""
        evidence = self._evidence
        values, logs = self.coordinates.values(place)
        count = len(evidence.unknowns.names)
        means, slopes = evidence.predict(values[:count])
        slopes = slopes.reshape(-1, count) * np.exp(logs[:count])
        rows = [np.diag(1 / self.coordinates.scale)]
        free = iter(range(count, len(place)))
        for one in evidence.compared.series:
            spread = one.spread
            if one.estimates_spread:
                spread = values[k := next(free)]
                # Each row tells the logarithm of a deviation to about 0.7, and a dispersion's less.
                share = 0.2 if one.noise.counts else 2
                size = np.sqrt(share * len(one.seen)) * min(np.exp(logs[k]) / spread, 1)
                rows.append(size * np.eye(1, len(place), k))
            weight = one.noise.score(one.seen, means.flat[one.cells], spread, one.spans).weight
            design = np.sqrt(weight)[:, None] * slopes[one.cells]
            rows.append(
                np.pad(np.where(np.isfinite(design), design, 0), [(0, 0), (0, len(place) - count)])
            )
        return np.linalg.inv(np.linalg.qr(np.concatenate(rows), "r"))

    @np.errstate(all="ignore")
    def _climbed(self, start: Array) -> Mode:
        from scipy.optimize import minimize

        if not np.isfinite(self.at(start)[0]):
            return Mode(start, -np.inf, np.eye(len(start)))
        factor = self._factor(start)

        def depth(z: Array) -> tuple[float, Array]:
            height, gradient = self.at(start + factor @ z)
            return (-height, -gradient @ factor) if np.isfinite(height) else (_HOPELESS, 0 * z)

        options = {"gtol": _FLAT, "ftol": 0, "maxiter": _CLIMBING_STEPS}
        found = minimize(depth, 0 * start, jac=True, method="L-BFGS-B", options=options)
        return Mode(start + factor @ found.x, -found.fun, factor)

    def _weighty(self, modes: list[Mode]) -> list[Mode]:
        kept: list[Mode] = []
        for mode in sorted(modes, key=lambda mode: -mode.height):
            gaps = (np.linalg.solve(other.factor, mode.place - other.place) for other in kept)
            if np.isfinite(mode.height) and all(np.linalg.norm(gap) > _APART for gap in gaps):
                kept.append(mode)
        if not kept:
            raise ef.ComputeError(
                "The posterior has no finite density and gradient at the best fit, nor at the "
                "priors' medians. Narrow the priors."
            )
        kept.sort(key=lambda mode: -mode.log_weight)
        return [mode for mode in kept if mode.log_weight > kept[0].log_weight - _NEGLIGIBLE]

    def start(self, chain: int, generator: np.random.Generator) -> Array:
        """The modes take turns, and the starts are scattered round them."""
        mode = self.modes[chain % len(self.modes)]
        shift = _OVERDISPERSED * mode.factor @ generator.normal(size=len(mode.place))
        # A curved valley is left long before its width says.
        while not self.at(mode.place + shift)[0] > mode.height - 4 * len(shift) - 4 and shift.any():
            shift /= 2
        return mode.place + shift


def _distinct(optima: list[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in sorted(optima, key=lambda point: point.cost):
        new = all(np.abs(point.place - other.place).max() > _SAME_PLACE for other in kept)
        if np.isfinite(point.cost) and new:
            kept.append(point)
    return kept[:_MOST_CLIMBS]
