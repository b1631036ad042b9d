"""The diagram of a model with hundreds or thousands of states, by sparse linear algebra.

Each branch lies on a face, where the states that are absent stay exactly 0. Of those, only a group
that begins to grow can lead to another branch within the bounds, so only the rightmost eigenvalue
of each group is watched. The others, one for each patch, are passed over.

Infection reaches a distant patch in a bend far sharper than any step. Steps cut such corners, and
the corrector keeps every state positive, so it never takes the other way out of one.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from epiframe.numerics import Steady, compile_loop, counted, tell
from epiframe_stability import SparseStates

from ._arclength import BOUND, CLOSED, EDGE, EXHAUSTED, STALLED, UNBOUNDED, Branch
from ._problem import Lost, Point
from ._sparse_hopf import lyapunov_coefficient
from ._steady import DIVERGED

LONGEST_STEP = 0.04
SHORTEST_STEP = 1e-7
LONGEST_CROSSING = 2e-5
FIRST_STEPS = (1e-3, 1e-4, 1e-5)
# The corrector may move a point by this share of the step.
REACH = 0.5
ITERATIONS = 40
# A block of more states than this gives only its rightmost eigenvalue.
MOST_DENSE = 200
MOST_BRANCHES = 24
# Shares of an arc to which a special point is bracketed, and of a step at which two are one.
LOCATED = 1e-11
SAME = 1e-4
# A real part is 0 below this share of the fastest rate.
NOISE = 1e-12


@dataclass
class Node:
    """An equilibrium with its parameter, and what the eigenvalues say there."""

    u: np.ndarray
    tangent: np.ndarray
    absent: np.ndarray
    entries: np.ndarray
    own: Any = None
    """The spectrum of the states that are present."""
    growth: Any = None
    """That of each group of invaders."""
    label: str = ""
    converged: bool = True
    facts: Any = None


class Tracer:
    def __init__(self, states: SparseStates, place: int, bounds: np.ndarray, most: int) -> None:
        self.states = states
        self.place = place
        self.lower, self.upper = bounds
        self.most = most
        self.scale = np.append(states.scale, self.upper - self.lower)
        self.branches: list[tuple[list[Node], tuple[str, str]]] = []
        self.crossings: list[Node] = []
        self._exits: deque[tuple[Node, np.ndarray, np.ndarray]] = deque()
        self._groups: dict[bytes, list[np.ndarray]] = {}

    def theta(self, value: float) -> np.ndarray:
        return np.where(np.arange(len(self.states.theta)) == self.place, value, self.states.theta)

    def norm(self, vector: np.ndarray) -> float:
        return float(np.linalg.norm(vector / self.scale))

    def trace_all(self, values: np.ndarray) -> bool:
        """Follow every branch that a search at these values meets. Gives whether one was unsure."""
        states = self.states
        searches = [
            states.search(self.theta(values[k]), 1, k)
            for k in counted(range(len(values)), "searches")
        ]
        seeds = [np.append(y, v) for v, x in zip(values, searches, strict=True) for y in x.roots]
        if not seeds:
            raise SparseStates.Irregular("no equilibrium is isolated")
        self._measure(np.array(seeds)[:, :-1])
        middle = (self.lower + self.upper) / 2
        seeds.sort(
            key=lambda u: (
                np.count_nonzero(u[:-1]) > 0,
                -self._absent(u).sum(),
                abs(u[-1] - middle),
            )
        )
        waiting = deque(seeds)
        while (self._exits or waiting) and len(self.branches) < MOST_BRANCHES:
            if self._exits:
                self._leave(*self._exits.popleft())
            elif not self._is_traced(seed := waiting.popleft(), absent := self._absent(seed)):
                self._trace(seed, absent)
        left = self._exits or any(not self._is_traced(u, self._absent(u)) for u in waiting)
        return bool(left) or any(search.unfinished for search in searches)

    def _absent(self, u: np.ndarray) -> np.ndarray:
        return self.states.absent(u[:-1], self.theta(u[-1]))

    def _measure(self, seeds: np.ndarray) -> None:
        """Lengths are root mean squares, with each declared state at its largest as 1."""
        layout = self.states.steady.system.states
        shares = np.abs(seeds) / self.states.scale
        self.typical = self.states.scale.copy()
        for field in layout:
            own = layout.index(field.name).ravel()
            self.typical[own] *= max(shares[:, own].max(), 1e-6)
        self.scale[:-1] = self.typical * len(self.typical) ** 0.5

    def _correct(
        self, guess: np.ndarray, heading: np.ndarray, absent: np.ndarray, fixed: bool = False
    ) -> Node:
        """The node on the plane across `heading`; or, if `fixed`, at the guess's parameter."""
        face = self.states.face(absent)
        normal = heading / self.scale**2
        slope = partial(_by_parameter, self.states.steady, self.theta(1.0) - self.theta(0.0))
        line = SparseStates.Line(self.place, normal, slope)
        y = np.where(absent, 0, guess[:-1])
        found = face.newton(y, self.theta(guess[-1]), ITERATIONS, None if fixed else line)
        if found is None:
            raise Lost
        tangent = np.append(
            -face.factors(found.entries, found.y)(face.by_parameter(line, found.y, found.theta)), 1
        )
        if not np.isfinite(tangent).all():
            tangent = heading
        tangent = tangent * np.copysign(1 / self.norm(tangent), normal @ tangent)
        return Node(np.append(found.y, found.theta[self.place]), tangent, absent, found.entries)

    def _invaders(self, node: Node) -> list[np.ndarray]:
        if (key := node.absent.tobytes()) not in self._groups:
            middle = self.theta(self.lower + 0.618 * (self.upper - self.lower))
            self._groups[key] = self.states.invaders(self.states.generic(0), middle, node.absent)
        return self._groups[key]

    def _spectrum(self, node: Node, kept: np.ndarray | None = None) -> Any:
        """That of the states `kept`; by default, of those that are present."""
        states = self.states
        face = states.face(node.absent)
        if kept is None:
            return states.spectrum(node.entries, face.totals, ~face.pinned, MOST_DENSE, 1)
        marked = np.isin(np.arange(states.size), kept)
        return states.spectrum(node.entries, None, marked, MOST_DENSE, 1)

    def _real_part(self, kept: np.ndarray | None, k: int, node: Node) -> float:
        return self._spectrum(node, kept).values[k].real

    def _inspected(self, node: Node) -> Node:
        groups = self._invaders(node)
        rest = np.setdiff1d(np.flatnonzero(node.absent), np.concatenate([[], *groups]))
        node.own = self._spectrum(node)
        node.growth = [self._spectrum(node, group) for group in groups]
        node.facts = {"parts": [node.own, *node.growth, self._spectrum(node, rest)]}
        return node

    def _trace(self, seed: np.ndarray, absent: np.ndarray) -> None:
        onward = np.append(np.zeros(len(absent)), 1)
        try:
            start = self._inspected(self._correct(seed, onward, absent, fixed=True))
        except Lost:
            return
        values = start.own.values
        if (np.abs(values) <= NOISE * np.abs(start.entries).max()).any():
            raise SparseStates.Irregular("the equilibria form a continuum")
        ahead, last = self._follow(start, LONGEST_STEP / 4)
        behind, first = (
            ([], last)
            if last == CLOSED
            else self._follow(replace(start, tangent=-start.tangent), LONGEST_STEP / 4)
        )
        self.branches.append(([*behind[::-1], start, *ahead], (first, last)))

    def _leave(self, crossing: Node, absent: np.ndarray, direction: np.ndarray) -> None:
        """Trace the other branch through a crossing, on each side that is within the bounds."""
        sides = []
        for heading in (direction, -direction):
            if heading[:-1][crossing.absent & ~absent].sum() < 0:
                continue
            for step in FIRST_STEPS:
                try:
                    first = self._correct(crossing.u + step * heading, heading, absent)
                except Lost:
                    continue
                if self.norm(first.u - crossing.u) < max(100 * step, LONGEST_STEP / 2):
                    sides.append(first)
                    break
        shifts = [side.u[-1] - crossing.u[-1] for side in sides]
        if len(sides) == 2 and shifts[0] * shifts[1] > 0:
            crossing.label = "pitchfork"
        # The row stays, so that the branches join, but the point is named once.
        joint = replace(crossing, label="", absent=absent)
        for first in sides:
            inside = self.lower <= first.u[-1] <= self.upper and self._margin(first.u) >= 0
            if inside and not self._is_traced(first.u, absent, 0.02):
                ahead, last = self._follow(self._inspected(first), 2 * FIRST_STEPS[0])
                reason = EDGE if (crossing.absent & ~absent).any() else ""
                self.branches.append(([joint, first, *ahead], (reason, last)))

    def _margin(self, u: np.ndarray) -> float:
        """How far the state is inside the ranges that the user gave."""
        narrower = self.states.limits != self.states.bounds
        gaps = (u[:-1] - self.states.limits) * [[1], [-1]] / self.typical
        return float(gaps[narrower].min(initial=np.inf))

    def _follow(self, start: Node, step: float) -> tuple[list[Node], str]:
        nodes: list[Node] = []
        here = start
        for count in range(self.most):
            tell(f"point {count} of a branch, at {here.u[-1]:.5g}")
            bound = self.upper if here.tangent[-1] > 0 else self.lower
            if abs(bound - here.u[-1]) <= 1e-12 * self.scale[-1]:
                return nodes, BOUND
            while (new := self._advance(here, step, bound)) is None:
                if (ending := self._arrival(here, step)) is not None:
                    return [*nodes, ending], EDGE
                if (step := step / 2) < SHORTEST_STEP:
                    return nodes, EDGE if self._at_edge(start, here) else STALLED
            reason = ""
            if self._margin(new.u) < 0:
                new, reason = self._located(here, new, lambda node: self._margin(node.u)), EDGE
            elif count > 3 and self._passes(here, new, start.u, 0.1):
                new, reason = replace(start), CLOSED
            elif np.abs(new.u[:-1] / self.typical).max() > DIVERGED:
                reason = UNBOUNDED
            nodes += [*self._special(here, self._inspected(new)), new]
            if reason:
                return nodes, reason
            bend = self.norm(new.u - here.u - self.norm(new.u - here.u) * here.tangent) / step
            size = max(1.0, self.norm(np.append(new.u[:-1], 0)) / 2)
            step = min(
                step * min(2.0, 0.1 / max(bend, 1e-9)) if bend < 0.1 else step, LONGEST_STEP * size
            )
            here = new
        return nodes, EXHAUSTED

    def _advance(self, here: Node, step: float, bound: float) -> Node | None:
        lands = abs(bound - here.u[-1]) < 1.2 * step * abs(here.tangent[-1])
        step = (bound - here.u[-1]) / here.tangent[-1] if lands else step
        guess = here.u + step * here.tangent
        guess[-1] = bound if lands else guess[-1]
        # A small state may fall by decades in a step.
        falls = (self.states.bounds[0] >= 0) & (guess[:-1] < 0.1 * here.u[:-1])
        guess[:-1][falls] = 0.1 * here.u[:-1][falls]
        try:
            new = self._correct(guess, here.tangent, here.absent, fixed=lands)
        except Lost:
            return None
        near = self.norm(new.u - here.u - step * here.tangent) <= REACH * step + SHORTEST_STEP / 10
        turn = self.norm(new.tangent - here.tangent)
        inside = self.lower <= new.u[-1] <= self.upper
        emptied = (new.u[:-1] == 0).sum() > (here.u[:-1] == 0).sum()
        if not (near and inside) or (turn > 1 and step > 1e-4):
            return None
        if step > LONGEST_CROSSING and self._orientation(here) != self._orientation(new):
            return None
        return None if emptied and (self._absent(new.u) & ~here.absent).any() else new

    def _orientation(self, node: Node) -> float:
        """It changes at a branch point, and in a jump to another branch, but not at a fold."""
        index = self.states.face(node.absent).index(node.entries, node.u[:-1])
        return index * np.sign(node.tangent[-1])

    def _arrival(self, here: Node, step: float) -> Node | None:
        """A crossing that is known already, if the branch is about to run into one."""
        for crossing in self.crossings:
            gap = crossing.u - here.u
            ahead = (gap / self.scale**2) @ here.tangent > 0.9 * self.norm(gap)
            if ahead and self.norm(gap) < 1.5 * step and (crossing.absent & ~here.absent).any():
                return replace(crossing, label="", absent=here.absent)
        return None

    def _at_edge(self, start: Node, here: Node) -> bool:
        then, now = (np.abs(x.u[:-1] - self.states.bounds) / self.typical for x in (start, here))
        return bool(((now < 1e-5) & (then > 1e-3)).any())

    def _passes(self, a: Node, b: Node, u: np.ndarray, slack: float) -> bool:
        """Whether the arc from `a` to `b` goes through an equilibrium `u`."""
        chord = b.u - a.u
        length = self.norm(chord)
        share = ((u - a.u) / self.scale**2) @ chord / max(length, SHORTEST_STEP) ** 2
        if not -SAME <= share <= 1 + SAME:
            return False
        if (gap := self.norm(a.u + share * chord - u)) > REACH * length:
            return False
        try:
            there = self._correct(a.u + share * chord, chord, a.absent)
        except Lost:
            return gap < slack * length
        return self.norm(there.u - u) < SAME * length

    def _is_traced(self, u: np.ndarray, absent: np.ndarray, slack: float = REACH) -> bool:
        return any(
            self.norm(u - b.u) < SHORTEST_STEP or self._passes(a, b, u, slack)
            for nodes, _ in self.branches
            if (nodes[-1].absent == absent).all()
            for a, b in zip(nodes[:1] + nodes, nodes, strict=False)
        )

    def _located(self, a: Node, b: Node, test: Callable[[Node], float]) -> Node:
        """Where `test` passes 0 between two nodes, by the Illinois method."""
        chord = b.u - a.u
        ends = [(0.0, test(a), a), (1.0, test(b), b)]
        weights = [1.0, 1.0]
        size = max(abs(value) for _, value, _ in ends)
        for _ in range(60):
            (s, f, low), (t, g, high) = ends
            best = low if abs(f) < abs(g) else high
            if t - s < LOCATED or min(abs(f), abs(g)) <= LOCATED * size:
                return replace(best)
            share = weights[0] * f / (weights[0] * f - weights[1] * g)
            try:
                node = self._correct(low.u + share * (high.u - low.u), chord, a.absent)
            except Lost:
                return replace(best, converged=min(abs(f), abs(g)) < 1e-6 * size)
            side = int(((value := test(node)) > 0) == (g > 0))
            ends[side] = s + share * (t - s), value, node
            weights[side], weights[1 - side] = (
                1.0,
                weights[1 - side] / (1 if weights[side] < 1 else 2),
            )
        return replace(best, converged=False)

    def _special(self, a: Node, b: Node) -> list[Node]:
        """The special points between two nodes, in order."""
        found = []
        noise = NOISE * np.abs(a.entries).max()
        if folds := a.tangent[-1] * b.tangent[-1] < 0:
            found.append(self._named(self._located(a, b, lambda node: node.tangent[-1]), "fold"))
        for group, before, after in zip(self._invaders(a), a.growth, b.growth, strict=True):
            if (before.values[0].real > 0) != (after.values[0].real > 0):
                node = self._located(a, b, partial(self._real_part, group, 0))
                found.append(self._crossing(node, group))
        counts = sorted(int((x.own.values.real > noise).sum()) for x in (a, b))
        watched = counts[1] if a.own.complete else min(counts[1], int(counts[0] == 0))
        k = counts[0]
        while k < watched:
            node = self._inspected(self._located(a, b, partial(self._real_part, None, k)))
            root = node.own.values[k]
            if abs(root.imag) > noise**0.5 * abs(root) and abs(root.imag) > 1e3 * noise:
                found.append(self._hopf(node, abs(root.imag)))
                k += 1
            elif not folds:
                found.append(self._crossing(node, None))
            k += 1
        return sorted(found, key=lambda node: self.norm(node.u - a.u))

    def _named(self, node: Node, label: str) -> Node:
        node.label = label
        return self._inspected(node)

    def _hopf(self, node: Node, frequency: float) -> Node:
        node = self._named(node, "hopf")
        face = self.states.face(node.absent)
        point = node.u[:-1], self.theta(node.u[-1])
        coefficient = lyapunov_coefficient(
            self.states.steady, face, *point, node.entries, frequency
        )
        node.facts |= {"frequency": frequency, "lyapunov_coefficient": coefficient}
        return node

    def _crossing(self, node: Node, group: np.ndarray | None) -> Node:
        """A branch point, whose way out is the null vector there."""
        states = self.states
        node = self._named(node, "transcritical")
        if any(self.norm(node.u - seen.u) < 10 * SHORTEST_STEP for seen in self.crossings):
            node.label = "" if group is None else node.label
            if group is None:
                return node
        self.crossings.append(node)
        theta = self.theta(node.u[-1])
        absent = node.absent if group is None else states.entered(node.absent, group, theta)
        face = states.face(absent)
        solve = face.factors(node.entries, node.u[:-1], 1e3 * NOISE * np.abs(node.entries).max())
        vector = (
            states.generic(0)
            if group is None
            else states.scale * np.isin(np.arange(states.size), group)
        )
        for _ in range(6):
            vector = -solve(vector * face.free)
            vector /= np.abs(vector / states.scale).max()
        direction = np.append(vector * ~absent, 0)
        if group is None:  # Leave across the present branch.
            direction -= node.tangent * ((direction / self.scale**2) @ node.tangent)
        if np.isfinite(direction).all():
            self._exits.append((node, absent, direction / self.norm(direction)))
        return node

    def finished(self) -> list[Branch]:
        """The branches, from left to right, as the table takes them."""
        found = []
        for nodes, reasons in self.branches:
            step = 1 if nodes[0].u[-1] <= nodes[-1].u[-1] else -1
            found.append(Branch([self._point(x) for x in nodes[::step]], [], reasons[::step]))  # type: ignore[arg-type]
        return found

    def _point(self, node: Node) -> Point:
        whole = self.states.joined(node.facts["parts"])
        noise = NOISE * np.abs(node.entries).max()
        stable = not node.label and bool((whole.values.real < -1e3 * noise).all())
        facts = node.facts | {"roots": whole.values, "complete": whole.complete, "stable": stable}
        converged = node.converged and whole.converged
        return Point(node.u, node.tangent, None, facts=facts, label=node.label, converged=converged)


@partial(compile_loop, statics=1)
def _by_parameter(steady: Steady, direction: jax.Array, y: jax.Array, theta: jax.Array) -> Any:
    return jax.jvp(lambda theta: steady.rates(y, theta), (theta,), (direction,))[1]
