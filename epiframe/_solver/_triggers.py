"""Events, for any solver that takes steps: when they fire, and what is left of the step.

Each comparison in a condition is locked on one side, as a switch in the rates is, and its level is
watched along the step's dense output. The step ends where one passes its edge. The time found there
has the derivative that the implicit function theorem gives it (Galán, Feehery and Barton, Appl.
Numer. Math. 31, 1999), so derivatives pass through the event by the chain rule alone.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe._numerics._crossing import first_root, survey
from epiframe._numerics._levels import ROUNDING, Levels, Point
from epiframe._numerics._switch_times import beside
from epiframe._solver._tolerances import ATOL_FROM_ZERO

# At one instant there may be this many rounds for each event and each time in `at`.
_ROUNDS_EACH = 40
# A level that starts a step this many tolerances past its edge has jumped there.
_STALE = 4
# An event comes back too soon to be resolved, if that is within this share of the time so far.
_SOON = 1e-3
# After an event, a level that would take this many steps to move by its tolerance stands still.
_STILL = 1e3
# A long way for a level in one step, in tolerances.
_FAR = 1e3


class Agenda(NamedTuple):
    """What a run has to remember of its events."""

    due: Array
    """The next of the events' times. A solver does well to end a step there."""
    times: Array
    """`Solution.event_times`."""
    piled_up: Array
    """Whether the run must stop, with the status `PILED_UP`."""
    floor: Array
    """The least absolute tolerance of each element that an event has emptied; else 0."""
    begun: Array
    passed: Array
    """For each clock, how many of its times have passed."""
    tally: Array
    latest: Array
    truths: Array
    cells: Array
    resting: Array
    slack: Array
    """How far an event left each level on the wrong side of its edge, within the tolerance."""


class Outcome(NamedTuple):
    """Where a step ends: at `share` of its length, at the time `t`, in the state `y`."""

    share: Array
    t: Array
    y: Array
    fired: Array
    agenda: Agenda


class _Instant(NamedTuple):
    agenda: Agenda
    y: Array
    levels: Array
    raised: Array
    """The events whose condition has turned true, and that have yet to fire."""
    turn: Array
    """Whether the levels that are on an edge have yet to take the side that they are moving to."""
    busy: Array
    rounds: Array


class Triggers:
    """The events of a problem's `rates`. Make one with `Triggers.of`.

    A solver calls `start`, and has `review` look along each step that it would accept.
    """

    def __init__(self, rates: Any, sizes: tuple[int, ...]) -> None:
        self._identity = rates, sizes
        self._rates = rates
        self._events = events = rates.system.events
        self._levels = Levels(lambda *point: events.conditions(*rates.arguments(*point)), sizes)
        self._named = np.flatnonzero([name is not None for name in events.names])

    @staticmethod
    def of(rates: Any, *sizes: int) -> "Triggers | None":
        """For `rates` of a time and vectors of these `sizes`; None if the model has no events."""
        return _triggers(rates, sizes) if rates.system.events else None

    def filled(self, y: Array, theta: Array) -> Array:
        """The start, with the first values of the parameters that events set."""
        held = self._rates.held
        return jnp.concatenate([y[: held.start], self._events.first_held(theta), y[held.stop :]])

    def start(self, t: Array, y: Array, theta: Array, *rest: Array) -> tuple[Agenda, Array]:
        """The agenda and the state, after any event at the start."""
        t, y, theta = (jnp.asarray(x, float) for x in (t, y, theta))
        y = self.filled(y, theta)
        fresh = theta[-1] == 0
        first, period = lax.stop_gradient(self._events.clocks(theta))
        since = jnp.where(fresh, beside(t, -1), beside(t, 1)) - first
        passed = jnp.where(period > 0, jnp.ceil(since / period), since > 0).clip(0)
        now = jnp.where(fresh, t, beside(t, 1))
        found = self._levels(None, None, *lax.stop_gradient((now, y, theta, *rest)))
        count = len(self._events)
        agenda = Agenda(
            due=jnp.array(jnp.inf),
            times=jnp.full((len(self._named), self._rates.occurrences), jnp.nan),
            piled_up=jnp.array(False),
            floor=jnp.zeros_like(y),
            begun=lax.stop_gradient(t),
            passed=passed,
            tally=jnp.zeros(count, int),
            latest=jnp.full(count, -jnp.inf),
            truths=(found.rates > 0) & ~(self._events.at_start & fresh),
            cells=found.cells,
            resting=jnp.ones(len(found.cells), bool),
            slack=jnp.zeros_like(found.cells),
        )
        point = t, y, theta, *rest
        still = jax.tree.map(jnp.zeros_like, point)
        band = ROUNDING * found.sizes
        return self._settle(agenda, t, point, still, band, jnp.ones(()), agenda.cells > np.inf)

    def review(
        self,
        agenda: Agenda,
        at: Callable[[Array], Point],
        t: Array,
        h: Array,
        tolerance: Array,
        accepted: Any = True,
    ) -> Outcome:
        """Look along a step from `t` of length `h`, if its error was `accepted` within `tolerance`.

        `at(share)` gives the arguments of the rates along it. The step stands as far as the
        outcome's share, and the next one begins from the outcome's time and state.
        """
        levels = self._levels
        timed = agenda.due < beside(t + h, -1)
        reach = jnp.where(timed, (agenda.due - t) / jnp.where(timed, h, 1), 1).clip(0)
        length, part, tolerance = lax.stop_gradient((h, reach, tolerance))
        tolerance *= ~np.isin(np.arange(len(tolerance)), np.r_[self._rates.held])  # They are exact.
        blur = lax.stop_gradient(beside(t, 1) - t)
        moves = length > blur
        cells = agenda.cells

        def seen(share: Array) -> Point:
            return lax.stop_gradient(at(share * part))

        def margins(share: Array) -> Array:
            return levels.margins(cells, levels(cells, agenda.resting, *seen(share)).levels).ravel()

        last = seen(jnp.ones(()))
        share = blur / jnp.maximum(length, blur)
        before, band = levels.bands(
            cells, agenda.resting, seen(jnp.zeros(())), last, tolerance, share
        )
        band += agenda.slack
        # A level that has come a long way to just past its edge has passed it. A run may end there.
        ends = levels.margins(cells, levels(cells, agenda.resting, *last).levels)
        plain = (levels.margins(cells, before) > _FAR * band) & (ends < 0)
        bands = jnp.where(
            accepted, jnp.where(plain, jnp.minimum(band, -ends / 2), band), jnp.inf
        ).ravel()
        found = survey(margins, bands) if len(cells) else None
        crosses = found.beyond.any() & moves if found else jnp.array(False)
        rested = agenda._replace(resting=agenda.resting | moves)
        end = lax.stop_gradient(beside(t + reach * h, 1))
        after = levels(cells, rested.resting, beside(end, 1), *last[1:])
        changed = ((after.rates > 0) != agenda.truths).any()
        outside = -levels.margins(cells, after.levels).min(axis=0)
        changed |= (outside > band).any()
        rested = rested._replace(slack=jnp.where(outside > 0, agenda.slack, 0))

        def act() -> Outcome:
            share, own, side, widest = reach, cells > np.inf, jnp.zeros(()), jnp.array(jnp.inf)
            if found:
                root, edge, widest = first_root(margins, found, bands)
                own = (np.arange(len(cells)) == edge % len(cells)) & crosses
                side = jnp.where(edge < len(cells), -1.0, 1.0)
                stale = found.first[edge] < -_STALE * jnp.tile(band, 2)[edge]
                widest = jnp.where(stale, jnp.inf, widest)
                share = jnp.where(
                    crosses, self._moving(agenda, at, root * part, own & ~stale), reach
                )
            point, slopes = jax.jvp(
                at, (share,), (jnp.where(moves, 1 / jnp.maximum(length, blur), 0),)
            )
            time = jnp.where(timed & ~crosses, agenda.due, t + share * h)
            crossed = rested._replace(cells=cells + side * own, resting=rested.resting & ~own)
            new, y = self._settle(crossed, time, point, slopes, band, length, own)
            fired = new.tally > agenda.tally
            # A condition that was false only within the tolerance cannot be followed any further.
            gap = lax.stop_gradient(time) - agenda.latest
            speed = jnp.sum(own * abs(levels.speeds(cells, agenda.resting, point, slopes)))
            lost = jnp.maximum(speed * gap, widest) <= jnp.sum(own * band)
            lost &= fired & crosses & (gap <= _SOON * (time - agenda.begun))
            return Outcome(
                share, time, y, fired.any(), new._replace(piled_up=new.piled_up | lost.any())
            )

        def nothing() -> Outcome:
            return Outcome(jnp.ones(()), t + h, at(jnp.ones(()))[1], jnp.array(False), rested)

        return lax.cond(accepted & (crosses | changed | (agenda.due <= end)), act, nothing)

    def _moving(
        self, agenda: Agenda, at: Callable[[Array], Point], root: Array, own: Array
    ) -> Array:
        """`root`, with the derivative that keeps the level `own` on its edge."""

        def level(share: Array) -> Array:
            return jnp.sum(
                jnp.where(own, self._levels(agenda.cells, agenda.resting, *at(share)).levels, 0)
            )

        value, slope = jax.jvp(level, (root,), (jnp.ones(()),))
        slope = lax.stop_gradient(slope)
        return root + (lax.stop_gradient(value) - value) / jnp.where(slope == 0, jnp.inf, slope)

    def _times(self, agenda: Agenda, theta: Array) -> Array:
        """The next time of each clock."""
        first, period = self._events.clocks(theta)
        return jnp.where(
            (period > 0) | (agenda.passed == 0), first + agenda.passed * period, jnp.inf
        )

    def _settle(
        self,
        agenda: Agenda,
        t: Array,
        point: Point,
        slopes: Point,
        band: Array,
        h: Array,
        own: Array,
    ) -> tuple[Agenda, Array]:
        """Fire all that is due at `t`, and all that this sets off. The level `own` has crossed."""
        levels = self._levels
        events = self._events
        _, y, theta, *rest = point
        numbers = np.arange(len(events))
        effects: list[Any] = [partial(self._effect, k, t, theta, rest) for k in range(len(events))]
        effects.insert(0, lambda y: y)

        def round_(s: _Instant) -> _Instant:
            now = s.agenda
            here = lax.stop_gradient((beside(beside(t, 1), 1), s.y, theta, *rest))
            found = levels(now.cells, now.resting, *here)
            margins = levels.margins(now.cells, found.levels)
            jumped = (abs(found.levels - s.levels) > band) | (margins < -band).any(axis=0)
            due = self._times(now, theta) <= beside(t, 1)
            ringing = (due & (events.owners == numbers[:, None])).any(axis=1)
            fired = (now.tally > agenda.tally).any()
            rising = (found.rates > 0) & ~now.truths
            turning = s.turn & ~jumped.any() & ~(fired & (s.raised | ringing | rising).any())
            cells = jnp.where(jumped, found.cells, now.cells)
            moved = jnp.zeros_like(cells)
            if len(cells):
                motion = 1.0, self._rates(*here), *lax.stop_gradient(slopes[2:])
                speeds = levels.speeds(now.cells, now.resting, here, motion)
                leaving = (margins <= band) & (speeds * np.array([[-1], [1]]) * h * _STILL > band)
                moved = (1.0 * leaving[1] - leaving[0]) * (turning & (fired | ~own))
            calm = ~jumped.any() & ~turning
            raised = s.raised | rising & calm
            fires = (numbers == jnp.argmax(raised | ringing)) & (raised | ringing) & calm
            ticks = due & fires[events.owners]
            after = lax.switch(jnp.sum(fires * (numbers + 1)), effects, s.y)
            now = self._noted(now, fires, *lax.stop_gradient((t, s.y, after)))._replace(
                passed=now.passed + (ticks & (jnp.cumsum(ticks) == 1)),
                truths=jnp.where(calm, found.rates > 0, now.truths),
                cells=cells + moved,
                resting=(now.resting | jumped) & (moved == 0),
            )
            turn = s.turn & ~turning | fires.any()
            busy = ~calm | fires.any()
            return _Instant(now, after, found.levels, raised & ~fires, turn, busy, s.rounds + 1)

        before = levels(agenda.cells, agenda.resting, *lax.stop_gradient(point)).levels
        none = jnp.zeros(len(events), bool)
        first = _Instant(agenda, y, before, none, own.any(), jnp.array(True), jnp.zeros((), int))
        most = _ROUNDS_EACH * (len(events) + len(events.owners))
        last = self._loop(round_, first, most)
        due = jnp.append(self._times(last.agenda, theta), jnp.inf).min()
        slack = jnp.fmax(-levels.margins(last.agenda.cells, last.levels).min(axis=0), 0)
        piled_up = agenda.piled_up | last.busy
        return last.agenda._replace(due=due, slack=slack, piled_up=piled_up), last.y

    def _loop(self, round_: Callable[[_Instant], _Instant], first: _Instant, most: int) -> _Instant:
        """A loop of fixed length, which JAX can differentiate in reverse mode too."""

        def step(s: _Instant, _: None) -> tuple[_Instant, None]:
            return lax.cond(s.busy, round_, lambda s: s, s), None

        return lax.scan(step, first, length=most)[0]

    def _effect(self, number: int, t: Array, theta: Array, rest: list[Array], y: Array) -> Array:
        states, values = self._events.effect(number, *self._rates.arguments(t, y, theta, *rest))
        held = self._rates.held
        return jnp.concatenate([states, y[len(states) : held.start], values, y[held.stop :]])

    def _noted(self, agenda: Agenda, fires: Array, t: Array, y: Array, after: Array) -> Agenda:
        """The agenda, with the event marked in `fires` on record."""
        slots = np.arange(agenda.times.shape[1]) == agenda.tally[self._named, None]
        emptied = jnp.where(after == 0, ATOL_FROM_ZERO * abs(y), 0)
        return agenda._replace(
            times=jnp.where(slots & fires[self._named, None], t, agenda.times),
            floor=jnp.where(after == y, agenda.floor, emptied),
            tally=agenda.tally + fires,
            latest=jnp.where(fires, t, agenda.latest),
        )


@lru_cache(maxsize=32)
def _triggers(rates: Any, sizes: tuple[int, ...]) -> Triggers:
    return Triggers(rates, sizes)
