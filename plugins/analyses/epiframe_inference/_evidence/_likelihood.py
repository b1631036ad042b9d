"""The likelihood of all the observed series at a place in the unit box, with its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epiframe_inference._evidence._box import Box
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._series import Series

Predictor = Callable[[Array], tuple[Array, Array]]
"""From the unknowns: the means (series, row) and their derivatives (series, row, unknown)."""


class Point(NamedTuple):
    """Minus the log-likelihood at a place in the box. The cost is infinite if the run failed."""

    place: Array
    cost: float
    gradient: Array
    design: Array
    """The derivatives of the observed means, each over its standard deviation."""
    spreads: list[float]

    @property
    def information(self) -> Array:
        """The Fisher information."""
        return self.design.T @ self.design


@dataclass
class Likelihood:
    """Call it with a place in the box to get a `Point`."""

    predict: Predictor
    series: Sequence[Series]
    box: Box

    def means(self, place: Array) -> tuple[Array, Array]:
        """The means, and their derivatives by the coordinates of the box."""
        means, derivatives = self.predict(self.box.values(place))
        return means, derivatives * self.box.stretch(place)

    @np.errstate(over="ignore", invalid="ignore")  # a run that explodes is just a failed one
    def __call__(self, place: Array) -> Point:
        """Solve the model once, and score it."""
        failed = Point(place, np.inf, place * np.nan, np.empty((0, len(place))), [])
        cost = 0.0
        gradient = np.zeros(len(place))
        blocks = []
        spreads = []
        means, derivatives = self.means(place)
        for series in self.series:
            mean = means.ravel()[series.cells]
            derivative = derivatives.reshape(-1, len(place))[series.cells]
            if not np.isfinite(mean @ mean):
                return failed
            score = series.noise.score(series.seen, mean, series.spread, series.spans)
            cost += score.cost
            gradient += score.slope @ derivative
            blocks.append(np.sqrt(score.weight)[:, None] * derivative)
            spreads.append(score.spread)
        design = np.concatenate(blocks)
        if not np.isfinite(cost + gradient.sum() + np.square(design).sum()):
            return failed
        return Point(place, cost, gradient, design, spreads)
