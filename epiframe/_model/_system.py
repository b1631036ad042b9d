"""A model's equations on flat arrays: what solvers and analyses work with."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epiframe._errors import InputError
from epiframe._model._declare import Rate
from epiframe._model._definition import Definition
from epiframe._model._equations import Equations
from epiframe._model._events import Events
from epiframe._model._features import in_words
from epiframe._model._formula import as_function
from epiframe._model._layout import Layout
from epiframe._model._moments import picked
from epiframe._model._one_sided import from_inside
from epiframe._model._reactions import Reactions
from epiframe._model._steady import Steady
from epiframe._model._structure import Programs, Structure
from epiframe._model._tracing import Frozen, as_array, call
from epiframe._model._varying import Rules
from epiframe._numerics._compile import map_runs
from epiframe._numerics._memory import require_memory
from epiframe._numerics._switch_times import beside

_INITIAL = "initial_"
_STRUCTURES_KEPT = 32
# Each length is a compilation, of this table and of the solver that reads it.
_TABLE_LENGTHS = (63, 1023, 16_383, 262_143)


class System:
    """The equations of a `Model`, as JAX functions of one time, state and parameter vector.

    Models that differ only in their numbers have equal systems, so a system can be a static
    argument of `jax.jit` or the key of a cache.

    `states`, `params`, `delays`, `flows` (the named ones) and `outputs` say where each name lies
    in its vector: each has `size`, `names`, `lower`, `upper`, `index(name)` and `unpack(vector)`,
    and reads a user's values with `pack`, `check` and `arrange`. `events` has the model's events.
    `infected` marks the infected elements of the state, and `stages` has an entry for each delay.
    `derived` marks the parameters that text gives from others; their numbers in `theta` are unread.
    """

    def __init__(self, definition: Definition, rules: Rules) -> None:
        equations = self._equations = Equations(definition, rules)
        self.states = equations.states
        self.params = equations.params
        self.delays = equations.delays
        self.flows = equations.flows
        self.outputs = equations.outputs
        self.infected = equations.infected
        self.derived = np.isin(
            [self.params.owner(n) for n in self.params.names], list(rules.derived)
        )
        self.stages = tuple(delay.stages for delay in definition.delays.values())
        self._shapes = ((), (self.states.size,), (rules.size,), (self.delays.size,))
        self._programs = programs = Programs(
            rhs=Frozen(equations.rhs, *self._shapes),
            flow_rates=Frozen(equations.flow_rates, *self._shapes),
            new_infections=Frozen(equations.new_infections, *self._shapes),
            outputs=Frozen(equations.output_values, *self._shapes),
            sources=Frozen(equations.sources, *self._shapes[:3]),
            lags=Frozen(equations.lags, self._shapes[2]),
            # A rule's function is the only one of the user's that this calls.
            names=Frozen(equations.names, *self._shapes) if rules.given or rules.derived else None,
            conditions=Frozen(equations.conditions, *self._shapes) if definition.events else None,
            effects=tuple(
                Frozen(partial(equations.effect, k), *self._shapes)
                for k in range(len(definition.events))
            ),
        )
        self.events = Events(equations, programs)
        self._identity = (
            *(programs, self.stages, definition.jumps, self.infected.tobytes(), self.events._key),
            *(x.names for x in (self.states, self.params, self.delays, self.flows, self.outputs)),
            *(x.lower.tobytes() + x.upper.tobytes() for x in (self.states, self.params)),
            *(
                tuple(rules.given),
                repr([(flow.source, flow.target) for flow in definition.flows]),
                tuple(rules.derived.items()),
            ),
        )
        self._hash = hash(self._identity)
        timed = programs.rhs, programs.sources, programs.conditions
        self.autonomous = not any(program and program.reads(0) for program in timed)
        self._rhs, self._new_infections, self._sources = (
            from_inside(frozen, self.states.lower, self.states.upper)
            for frozen in (programs.rhs, programs.new_infections, programs.sources)
        )
        if any(event.when for event in definition.events):
            self.structure._check_conditions()

    @cached_property
    def structure(self) -> Structure:
        """What the equations say of themselves: expressions, what they read, totals, switches."""
        return _structure(self)

    @cached_property
    def reactions(self) -> Reactions:
        """The flows as single events, for runs with chance."""
        return Reactions(self._equations, self._programs, self.structure)

    @property
    def at_rest(self) -> Steady:
        """The equations on a constant path, where every delay has settled."""
        return Steady(self)

    @property
    def features(self) -> frozenset[str]:
        """What a plugin must handle to take this model: "lags", "chains", "varying", "events"."""
        present = {
            "lags": None in self.stages,
            "chains": any(self.stages),
            "varying": bool(self._equations.rules.given) or not self.autonomous,
            "events": bool(self.events),
        }
        return frozenset(feature for feature, found in present.items() if found)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, System) and self._identity == other._identity)

    def rhs(
        self, t: ArrayLike, y: ArrayLike, theta: ArrayLike, delayed: ArrayLike | None = None
    ) -> jax.Array:
        """The rate of change of each state. A delay model also needs its `delayed` values."""
        return self._rhs(t, y, theta, self._delayed(delayed))

    def flow_rates(
        self, t: ArrayLike, y: ArrayLike, theta: ArrayLike, delayed: ArrayLike | None = None
    ) -> jax.Array:
        """The rates of the named flows."""
        return self._programs.flow_rates(t, y, theta, self._delayed(delayed))

    def new_infections(
        self, t: ArrayLike, y: ArrayLike, theta: ArrayLike, delayed: ArrayLike | None = None
    ) -> jax.Array:
        """The part of each state's rate that is new infection."""
        return self._new_infections(t, y, theta, self._delayed(delayed))

    def output_values(
        self, t: ArrayLike, y: ArrayLike, theta: ArrayLike, delayed: ArrayLike | None = None
    ) -> jax.Array:
        """The outputs, followed by the parameters that vary in time."""
        return self._programs.outputs(t, y, theta, self._delayed(delayed))

    def sources(self, t: ArrayLike, y: ArrayLike, theta: ArrayLike) -> jax.Array:
        """The present value of what each delay delays."""
        return self._sources(t, y, theta)

    def lags(self, theta: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """The mean of each delay, and the decay of each element of each delay."""
        return self._programs.lags(theta)

    def jumps(self, theta: ArrayLike) -> jax.Array:
        """The times, in no order, of `Model(jumps=)` and of the schedules' keys."""
        return self._jumps(jnp.asarray(theta))

    def _jumps(self, theta: Any) -> Any:
        """Of one parameter vector in JAX, or of rows of them in NumPy."""
        xp = jnp if isinstance(theta, jax.Array) else np
        declared = self._equations.definition.jumps
        times = [jump for jump in declared if not isinstance(jump, str)]
        named = picked(
            theta, [int(self.params.index(str(name))) for name in declared[len(times) :]]
        )
        fixed = np.broadcast_to(np.array(times, float), (*theta.shape[:-1], len(times)))
        parts = [named] * bool(named.size) + self._equations.rules.knots(theta)
        return xp.concatenate([fixed, *parts], axis=-1)

    def next_jump(self, after: ArrayLike, end: ArrayLike, theta: ArrayLike) -> jax.Array:
        """The first time past `after` at which the rates jump or bend; `inf` if none before `end`.

        It is one of `jumps`, or where a switch on the time falls, or the middle of a pulse.
        """
        after, theta = map(jnp.asarray, (after, theta))
        known = self.jumps(theta)
        first = jnp.append(jnp.where(known > beside(after, 1), known, jnp.inf), jnp.inf).min()
        if self.autonomous or (switches := self.structure._switch_times) is None:
            return first
        found = switches.first(after, jnp.minimum(first, end), theta)
        return jnp.where(found < first, found, first)

    def jump_table(
        self, start: ArrayLike, end: ArrayLike, theta: ArrayLike, length: int
    ) -> jax.Array:
        """`jumps`, then up to `length` times of switches between `start` and `end`, then `inf`.

        The last entry is finite only if there are more.
        """
        if self.autonomous or (switches := self.structure._switch_times) is None:
            return jnp.append(self.jumps(theta), jnp.inf)

        limits = jnp.asarray(end), jnp.asarray(theta)

        def following(t: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            t = jax.lax.cond(t < end, lambda: switches.first(t, *limits), lambda: t + jnp.inf)
            return t, t

        times = jax.lax.scan(following, jnp.asarray(start, float), length=length + 1)[1]
        return jnp.concatenate([self.jumps(theta), times])

    def all_jumps(self, start: float, end: float, theta: np.ndarray) -> np.ndarray:
        """`jump_table` for each row of `theta`, sorted, and as long as it need be."""
        if self.autonomous or self.structure._switch_times is None:
            return np.sort(np.c_[self._jumps(np.asarray(theta)), np.full(len(theta), np.inf)])
        for length in _TABLE_LENGTHS:
            require_memory(16.0 * length * len(theta), "The times of the switches", "Ask for less.")
            shared = [float(start), float(end)]
            table = map_runs(_jump_table, [self, length], shared, [theta])
            if np.isinf(table[:, -1]).all():
                return np.sort(table)
        raise InputError(
            f"The rates switch more than {length:,} times between t = {start:g} and {end:g}. "
            "Shorten the run, or put their mean in place of what switches so fast."
        )

    def function(
        self, function: Rate | str, what: str = "the function"
    ) -> Callable[..., jax.Array]:
        """A user's text or function of `(t, y, p)` in the flat form of `rhs`; hashable."""
        given = as_function(function)

        def flat(*vectors: Any) -> tuple[jax.Array, None]:
            return as_array(what, call(what, given, *self._equations.scope(*vectors))), None

        return _Function(self, Frozen(flat, *self._shapes))

    def locate(self, key: Any, argument: str) -> tuple[Layout, str]:
        """What a key of a user's `argument` names: a constant parameter, or `initial_<state>`.

        Returns:
            `params` or `states`, and the name there.
        """
        if key in self.params:
            if formula := self._equations.rules.derived.get(self.params.owner(key)):
                raise InputError(
                    f"`{argument}` cannot take {key!r}, which is {formula!r:.80}. Take a parameter "
                    f"that this reads, or first give it a number with with_params({key}=...)."
                )
            for ruled in self._equations.rules.given:
                if np.isin(self.params.index(key), self.params.index(ruled)).any():
                    raise InputError(
                        f"`{argument}` cannot take {key!r}, which varies in time. Give it a "
                        "constant value first, or take a parameter that its rule reads."
                    )
            return self.params, key
        if self._names_input(key):
            return self.states, key.removeprefix(_INITIAL)
        if key in self.states:
            raise InputError(
                f"{key!r} in `{argument}` is a state. For its start, use '{_INITIAL}{key}'."
            )
        params, states = ([*(f.name for f in x), *x.names] for x in (self.params, self.states))
        known = [*params, *(_INITIAL + name for name in states)]
        raise InputError.unknown(f"name in `{argument}`", key, known)

    def _names_input(self, key: Any) -> bool:
        is_start = isinstance(key, str) and key.startswith(_INITIAL)
        return key in self.params or (is_start and key.removeprefix(_INITIAL) in self.states)

    def _delayed(self, delayed: ArrayLike | None) -> Any:
        if delayed is None:
            self.require_ordinary("This solver or analysis")
            return np.zeros(0)
        return delayed

    def _require_only(self, who: str, handled: frozenset[str]) -> None:
        """Refuse, on behalf of `who`, the features that it does not handle, with any remedy."""
        refused = self.features - handled
        if "varying" in refused or "events" in refused:
            self.require_constant(who)
        if refused & {"lags", "chains"} and "lags" not in handled:
            self.require_ordinary(who, allow_chains="chains" in handled)
        if refused:
            raise InputError(f"{who} cannot take this model, which has {in_words(refused)}.")

    def require_constant(self, who: str) -> None:
        """Refuse, on behalf of `who`, equations that change with time, or that have events."""
        if self.events:
            raise InputError(
                f"{who} cannot take this model, which has events. To leave them out, use "
                "ef.Model(**model.arguments | {'events': []})."
            )
        if varying := list(self._equations.rules.given):
            raise InputError(
                f"{who} needs constant parameters, but {', '.join(map(repr, varying))} varies in "
                f"time. Fix it first, as in model.with_params({varying[0]}=<number>)."
            )
        if not self.autonomous:
            raise InputError(
                f"{who} needs equations that do not change with time, but a rate of this model "
                "reads `t`. Make the time-varying term a parameter, and give it a constant value."
            )

    def require_ordinary(self, who: str, *, allow_chains: bool = False) -> None:
        """Refuse, on behalf of `who`, a model with delays; or only one with a fixed lag."""
        for field, stages in zip(self.delays, self.stages, strict=True):
            if stages is None:
                raise InputError(
                    f"{who} cannot take the fixed lag of the delay {field.name!r}. Approximate "
                    "it by a chain, with stages=20 or so in its Delay"
                    + ("." if allow_chains else ", and pass epiframe_delay.linear_chain(model).")
                )
            if not allow_chains:
                raise InputError(
                    f"{who} cannot take the delay {field.name!r}. Pass "
                    "epiframe_delay.linear_chain(model), which makes its stages ordinary states."
                )

    def require_infections(self, who: str) -> None:
        """Refuse, on behalf of `who`, a model that does not say what a new infection is."""
        definition = self._equations.definition
        if not self.infected.any():
            raise InputError(
                f"{who} needs to know the infected states, and the model {definition.name!r} "
                "declares none. List them in Model(infected=[...])."
            )
        if definition.rhs is not None and definition.new_infections is None:
            raise InputError(
                f"{who} needs to know which terms of rhs are new infections. "
                "Give Model(new_infections=...), a function like rhs."
            )


def _jump_table(
    system: System, length: int, start: ArrayLike, end: ArrayLike, theta: ArrayLike
) -> jax.Array:
    return system.jump_table(start, end, theta, length)


@lru_cache(maxsize=_STRUCTURES_KEPT)
def _structure(system: System) -> Structure:
    """Equal systems share what was read."""
    return Structure(system._equations, system._programs, system.at_rest)


class _Function:
    def __init__(self, system: System, frozen: Frozen) -> None:
        self._system = system
        self._frozen = self._identity = frozen

    def __call__(
        self, t: ArrayLike, y: ArrayLike, theta: ArrayLike, delayed: ArrayLike | None = None
    ) -> jax.Array:
        return self._frozen(t, y, theta, self._system._delayed(delayed))

    def __hash__(self) -> int:
        return hash(self._frozen)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and self._frozen == other._frozen
