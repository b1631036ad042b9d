"""A large model at rest: its totals, its equilibria and their eigenvalues."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import SparseJacobian, Steady, compile_loop, term_sizes
from epiframe_stability._branch import moved_start
from epiframe_stability._invariants import counters
from epiframe_stability._large import _spectrum
from epiframe_stability._large._choice import Irregular
from epiframe_stability._large._newton import Face, Solved
from epiframe_stability._large._spectrum import Spectrum
from epiframe_stability._large._totals import Totals, find_totals
from epiframe_stability._limits import limits_within

_STEPS = 80
# The infected start at these shares of their scale.
_LEVELS = (0.3, 1e-2, 1e-4)
_SCATTERED = 4
_MORE_SCATTERED = 12
_FEW_STATES = 100
# Equilibria that differ by less than this share of the states' scales are one.
_SAME = 1e-7
_MOST_ROOTS = 24
_BESIDE_TERMS = 1e-7
_STATE_ERROR = 1e-11
_INFECTED_PIVOT = 1e-9


class Found(NamedTuple):
    roots: list[np.ndarray]
    unfinished: bool
    """There are so many that some are likely to be missing."""


class States:
    """The equilibria of a large model without delays, at parameters near `theta`.

    Totals are those of `theta`, and keep the values that the start `y0` gives them. That follows
    the parameters as the model's does, unless `fixed`. A state that no rate reads is held.
    Whatever is beyond these methods raises `Irregular`.
    """

    def __init__(
        self,
        model: ef.Model,
        theta: np.ndarray,
        y0: np.ndarray,
        within: Mapping[str, Any] | None = None,
        *,
        fixed: bool = False,
    ) -> None:
        system = model.system
        self.steady = system.at_rest
        self.theta = theta
        self._y0 = y0
        self._model = model if callable(model.arguments["initial"]) and not fixed else None
        self._latest = theta, y0
        self.size = system.states.size
        self.infected = system.infected
        self.counters = counters(self.steady)
        self.bounds = limits_within(system.states, None)
        self.limits = limits_within(system.states, within)
        self.jacobian = SparseJacobian.of(Steady.rates, [self.steady], (self.size,), theta.shape)
        self.scale = self._scale(np.abs(y0))
        shares = np.random.default_rng(0).uniform(0.1, 0.3, (2, self.size))
        self._generic = np.clip(shares * self.scale, *self.bounds)
        self._bases: dict[tuple[bytes, Any], tuple[np.ndarray, Any]] = {}
        self._faces: dict[bytes, Face] = {}

    def start(self, theta: np.ndarray) -> np.ndarray:
        if self._model is not None and not np.array_equal(theta, self._latest[0]):
            y0 = moved_start(self._model, self.theta[None], self._y0, theta[None])[0]
            self._latest = theta, y0
        return self._latest[1]

    def _scale(self, y0: np.ndarray) -> np.ndarray:
        """The largest start among the states that a state trades with, and within its bounds."""
        from scipy.sparse.csgraph import connected_components

        changes = self.steady.system.structure.stoichiometry
        scale = np.full(self.size, y0.max() or 1.0)
        if changes is not None:
            group = connected_components(abs(changes) @ abs(changes).T, directed=False)[1]
            largest = np.zeros(self.size)
            np.maximum.at(largest, group, y0)
            scale = np.where(largest[group] > 0, largest[group], scale)
        reach = np.abs(self.bounds).max(axis=0)
        return np.where(reach > 0, np.minimum(scale, reach), scale)

    def generic(self, seed: int) -> np.ndarray:
        """A state at which no term of the rates vanishes by chance."""
        return self._generic[seed]

    def totals_without(self, absent: np.ndarray, theta: np.ndarray | None = None) -> Totals:
        """Those that hold while the `absent` states are 0. No counter is in them."""
        theta = self.theta if theta is None else theta
        samples = np.where(absent, 0, [self.generic(0), self.generic(1)])
        start = np.abs(self.start(theta)) / self.scale
        preference = np.where(self.infected, _INFECTED_PIVOT, 1) * (start + 1e-3)
        kept = ~absent & ~self.counters
        return find_totals(self.jacobian, theta, samples, self.scale, kept, preference)

    @cached_property
    def totals(self) -> Totals:
        return self.totals_without(np.zeros(self.size, bool))

    def face(self, absent: np.ndarray) -> Face:
        """The equations with the `absent` states at 0."""
        if (key := absent.tobytes()) not in self._faces:
            totals = self.totals
            if len(emptied := np.flatnonzero(absent[totals.pivots])):
                if (totals.weights[emptied] @ np.abs(self.start(self.theta))).any():
                    raise Irregular("the largest state of a conserved total dies out")
                rest = np.flatnonzero(~absent[totals.pivots])
                totals = Totals(totals.weights[rest], totals.pivots[rest])

            def levels(theta: np.ndarray) -> np.ndarray:
                return totals.weights @ self.start(theta)

            pinned = absent | self.counters
            self._faces[key] = Face(self.jacobian, totals, levels, pinned, self.bounds, self.scale)
        return self._faces[key]

    @cached_property
    def _feeds(self) -> Any:
        return self.jacobian.matrix(np.abs(self.jacobian(self.generic(0), self.theta)[1]))

    def absent(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The states at 0 that stay there whatever the others are."""
        absent = (y == 0) & (self.bounds[0] == 0) & ~self.counters
        while absent.any():
            rates = self.jacobian(np.where(absent, 0, self.generic(0)), theta)[0]
            if not (fed := absent & (rates != 0)).any():
                break
            absent &= ~self._reached(fed, absent, np.where(absent, 0, self.generic(0)), theta)
        return absent

    def _reached(self, first: np.ndarray, among: np.ndarray, y: np.ndarray, theta: Any) -> Any:
        """Those states, and all `among` some others that they feed at `y`."""
        from scipy.sparse.csgraph import dijkstra

        own = np.flatnonzero(among)
        feeds = self.jacobian.matrix(np.abs(self.jacobian(y, theta)[1]))[own][:, own].T
        far = dijkstra(feeds, indices=np.flatnonzero(first[own]), unweighted=True, min_only=True)
        reached = np.zeros(self.size, bool)
        reached[own] = np.isfinite(far)
        return reached

    def invaders(self, y: np.ndarray, theta: np.ndarray, absent: np.ndarray) -> list[np.ndarray]:
        """The groups of absent states that feed each other, and so could keep themselves going."""
        own = np.flatnonzero(absent)
        matrix = self.jacobian.matrix(self.jacobian(np.where(absent, 0, y), theta)[1])[own][:, own]
        if not len(own):
            return []
        sick = self.jacobian.matrix(self.jacobian(self.generic(1), theta)[1])[own][:, own]
        groups = [own[row] for rows in _spectrum.blocks(abs(matrix)) for row in rows]
        # One state alone needs a gain that depends on itself.
        alone = np.zeros(self.size, bool)
        alone[own] = (matrix.diagonal() >= 0) | (matrix.diagonal() != sick.diagonal())
        return [group for group in groups if len(group) > 1 or alone[group[0]]]

    def entered(self, absent: np.ndarray, group: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """What is still absent once a group has come in."""
        y = np.where(absent, 0.0, 1.0)
        y[group] = 1
        return self.absent(y, theta)

    def search(self, theta: np.ndarray, scattered: int = _SCATTERED, seed: int = 0) -> Found:
        """Equilibria with no infection, with each group of invaders, and with all of them.

        Where paths stay bounded, the indices of those that nothing can invade add up to 1
        (Hofbauer, Rocky Mountain J. Math. 20, 1990). If those found do not, the search is made
        longer.
        """
        roots: list[np.ndarray] = []
        for turn, count in enumerate([scattered, scattered + _MORE_SCATTERED]):
            crowded = self._climb(roots, theta, count, np.random.default_rng([seed, turn]))
            if whole := sum(self._index(y, theta) for y in roots) == 1:
                break
        inside = [y for y in roots if ((y >= self.limits[0]) & (y <= self.limits[1])).all()]
        return Found(inside, crowded or not whole)

    @cached_property
    def _rare(self) -> np.ndarray:
        """The infected; without any, the states that the start's largest array cannot feed."""
        if self.infected.any():
            return self.infected
        layout = self.steady.system.states
        places = [layout.index(field.name).ravel() for field in layout]
        largest = max(places, key=lambda own: np.abs(self._y0 / self.scale)[own].sum())
        rare = self.absent(np.isin(np.arange(self.size), largest) * 1.0, self.theta)
        return rare & (not rare[self.totals.pivots].any())

    def _index(self, y: np.ndarray, theta: np.ndarray) -> float:
        absent = self.absent(y, theta)
        entries = self.jacobian(y, theta)[1]
        if (self.spectrum(entries, None, absent, _FEW_STATES, 1).values.real > 0).any():
            return 0
        return self.face(absent).index(entries, y)

    def _climb(
        self, roots: list[np.ndarray], theta: np.ndarray, scattered: int, random: Any
    ) -> bool:
        """Add to `roots`, from face to face. Gives whether one has several, or some were left."""
        waiting = [self.absent(np.where(self._rare, 0, 1.0), theta), np.zeros(self.size, bool)]
        seen: set[bytes] = set()
        while waiting and len(roots) < _MOST_ROOTS and len(seen) < _MOST_ROOTS:
            if (absent := waiting.pop(0)).tobytes() in seen:
                continue
            seen.add(absent.tobytes())
            for y in self._on_face(absent, roots, theta, scattered, random):
                if not any(self.same(y, root) for root in roots):
                    roots.append(y)
                    own = self.absent(y, theta)
                    groups = self.invaders(y, theta, own)[:_MOST_ROOTS]
                    waiting += [self.entered(own, group, theta) for group in groups]
        faces = {self.absent(y, theta).tobytes() for y in roots}
        return len(faces) < len(roots) or any(x.tobytes() not in seen for x in waiting)

    def _on_face(
        self, absent: np.ndarray, roots: list[np.ndarray], theta: Any, scattered: int, random: Any
    ) -> list[np.ndarray]:
        face = self.face(absent)
        sick = self._rare & ~face.pinned
        y0 = np.where(absent, 0, self.start(theta))
        # The population may come to rest at quite another size than it starts with.
        grown = max([1.0, *((np.abs(y) / self.scale)[~self.counters].max() for y in roots)])
        scale = np.minimum(grown * self.scale, np.abs(self.bounds).max(axis=0))
        base = np.where(face.pinned, y0, roots[0]) if roots else y0
        new = sick | (~face.pinned & (base == 0))
        starts = [np.where(new, x * scale, base) for x in (_LEVELS if sick.any() else _LEVELS[:1])]
        if sick.any() and (self.bounds[1] > 2 * scale)[sick & np.isfinite(self.bounds[1])].any():
            starts.append(
                np.where(new & np.isfinite(self.bounds[1]), _LEVELS[0] * self.bounds[1], starts[0])
            )
        for _ in range(scattered):
            # Each start has one level of infection, and each state a share of it.
            decades = np.where(sick, random.uniform(-4, 0), 0) + random.uniform(-1, 0.3, self.size)
            starts.append(np.where(face.pinned, base, 10**decades * scale))
        found = [self.settle(face, y, theta, damped=k % 3 == 0) for k, y in enumerate(starts)]
        return [solved.y for solved in found if solved is not None]

    def settle(self, face: Face, y: np.ndarray, theta: np.ndarray, damped: bool) -> Solved | None:
        """From afar. If `damped`, the first steps follow the flow, towards a stable state."""
        rates = np.abs(self.jacobian(y, theta)[0])
        speed = float(np.max(rates / self.scale * face.free)) if damped else 0.0
        return face.newton(y, theta, _STEPS, damping=speed if np.isfinite(speed) else 0.0)

    def same(self, a: np.ndarray, b: np.ndarray) -> bool:
        return bool(
            (np.abs(a - b) <= _SAME * (np.maximum(np.abs(a), np.abs(b)) + 1e-3 * self.scale)).all()
        )

    def reduced(self, entries: np.ndarray, totals: Totals | None, kept: np.ndarray) -> Any:
        """The Jacobian of the states `kept`, free of units, less those that totals determine."""
        from scipy import sparse

        key = kept.tobytes(), totals and totals.pivots.tobytes()
        if key not in self._bases:
            pivots = np.zeros(0, int) if totals is None else totals.pivots
            own = np.setdiff1d(np.flatnonzero(kept), pivots)
            basis = sparse.eye_array(self.size, format="csr")
            if totals is not None:
                basis = basis - basis[:, pivots] @ totals.weights
            self._bases[key] = own, basis[:, own] @ sparse.diags_array(self.scale[own])
        own, basis = self._bases[key]
        return self.jacobian.matrix(entries / self.scale[self.jacobian.rows])[own] @ basis

    def spectrum(
        self,
        entries: np.ndarray,
        totals: Totals | None,
        kept: np.ndarray,
        most_dense: int,
        modes: int,
    ) -> Spectrum:
        """The eigenvalues of the states `kept`: for a block above `most_dense`, the rightmost."""
        if not np.isfinite(entries).all():
            raise Irregular("the rates have no derivative at an equilibrium")
        if not kept.any() or not (matrix := self.reduced(entries, totals, kept)).shape[0]:
            return Spectrum(np.empty(0, complex), True)
        return _spectrum.spectrum(matrix, most_dense, modes)

    def check(self, y: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, bool, float]:
        """The state with NaN for counters that go on; whether the rest rest; their top rate."""
        rates, terms = _rates_and_terms(self.steady, y, theta)
        slopes = np.abs(self.jacobian(y, theta)[1]) * self.scale[self.jacobian.columns]
        noise = _BESIDE_TERMS * terms + _STATE_ERROR * np.bincount(
            self.jacobian.rows, slopes, self.size
        )
        moving = ~(np.abs(rates) <= noise)
        endless = moving & self.counters
        while endless.any() and (more := (self._feeds @ endless > 0) & ~endless).any():
            endless |= more
        residual = float(np.abs(rates[~self.counters]).max())
        return np.where(endless, np.nan, y), not (moving & ~self.counters).any(), residual

    def require_fixed_weights(
        self, theta: np.ndarray, totals: Any = None, absent: Any = False
    ) -> None:
        """Totals may cease to hold at other parameters, but must not hold with other weights."""
        here = (totals or self.totals).weights
        if not here.nnz:
            return
        there = self.totals_without(np.zeros(self.size, bool) | absent, theta).weights
        ratios = here.multiply(there.power(-1).sum(axis=0)).tocsr()
        ratios.eliminate_zeros()
        first = np.repeat(ratios.indptr[:-1], np.diff(ratios.indptr))
        if not np.allclose(ratios.data, ratios.data[first], _SAME, 0):
            raise Irregular("the weights of a conserved total depend on the parameters")

    def require_idle_counters(self) -> None:
        """A counter that takes people from a total has a value that the total decides."""
        changes = self.steady.system.structure.stoichiometry
        if changes is not None and self.counters.any():
            gains = abs(changes[np.flatnonzero(self.counters)]).sum(axis=0)
            losses = abs(changes[np.flatnonzero(~self.counters)]).sum(axis=0)
            if not (gains * losses).any():
                return
        elif not self.counters.any():
            return
        samples = np.array([self.generic(0), self.generic(1)])
        every = np.ones(self.size, bool)
        totals = find_totals(self.jacobian, self.theta, samples, self.scale, every, 1.0 * every)
        if self.counters[totals.weights.indices].any():
            raise Irregular("a state that no rate reads is part of a conserved total")


def _with_terms(steady: Steady, y: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    rates = jax.jit(lambda y: steady.rates(y, theta))
    return rates(y), jnp.asarray(term_sizes(rates, y))


_rates_and_terms = compile_loop(_with_terms, 1)
