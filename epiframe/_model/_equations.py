"""Turn a model's declarations into functions of flat vectors, ready to be traced."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epiframe._errors import InputError
from epiframe._model._declare import Flow, Output, Rate
from epiframe._model._definition import Definition, ends, event_title, net, title
from epiframe._model._layout import Field, Layout
from epiframe._model._tracing import Namespace, as_array, call, fit_shape
from epiframe._model._varying import Rules, put


class Equations:
    """Each method that takes `(t, y, theta, delayed)` calls the user's functions once.

    It returns a flat vector, and the parts that make it up, as `Frozen` wants them.
    """

    def __init__(self, definition: Definition, rules: Rules) -> None:
        self.definition = definition
        self.rules = rules
        self.states = definition.state_layout
        self.params = definition.param_layout
        self.infected = np.zeros(self.states.size, bool)
        for name in definition.infected:
            self.infected[self.states.index(name)] = True
        self.delays = self._layout("delay", [])
        self.delays = self._layout("delay", map(self._delay_field, definition.delays))
        self._named_flows = [flow for flow in definition.flows if flow.name is not None]
        self.flows = self._layout("flow", map(self._flow_field, self._named_flows))
        self._varying = [*dict.fromkeys(map(self.params.owner, rules.given)), *definition.held]
        fields = [self._output_field(name, out) for name, out in definition.outputs.items()]
        self.outputs = self._layout("output", fields + [self.params[n] for n in self._varying])

    def _layout(self, kind: str, fields: Iterable[Field]) -> Layout:
        return Layout(kind, list(fields), self.definition.coords)

    def scope(
        self, t: ArrayLike, y: ArrayLike, theta: ArrayLike, delayed: Any = None
    ) -> tuple[Any, Any, Any]:
        """The `(t, y, p)` of a user's function."""
        values = self.states.unpack(y)
        if delayed is not None:
            values |= self.delays.unpack(delayed)

        def states(p: Namespace) -> Namespace:
            outputs = {name: partial(self._output, name, t, p) for name in self.definition.outputs}
            return Namespace("state", values, self.states, self.delays, outputs=outputs)

        p = self.rules.resolve(t, states, theta)
        return t, states(p), p

    def _output(self, name: str, t: ArrayLike, p: Namespace, y: Namespace) -> jax.Array:
        what = f"the output {name!r}"
        return as_array(what, call(what, self.definition.outputs[name].function, t, y, p))

    def _shape_of(self, what: str, function: Rate) -> tuple[int, ...]:
        return jax.eval_shape(
            lambda *flat: as_array(what, call(what, function, *self.scope(*flat))),
            *self._arguments(),
        ).shape

    def _delay_field(self, name: str) -> Field:
        source = self.definition.delays[name].source
        if isinstance(source, str):
            return replace(self.states[source], name=name, long_name=f"delayed {source}")
        shape = self._shape_of(f"the source of the delay {name!r}", source)
        return Field(name, self.definition.guess_dims(name, shape), shape, long_name=name)

    def _output_field(self, name: str, output: Output) -> Field:
        return self.definition.field(name, output, self._output_shapes[name].shape)

    @cached_property
    def _output_shapes(self) -> dict[str, Any]:
        def values(*flat: Any) -> dict[str, jax.Array]:
            y = self.scope(*flat)[1]
            return {name: y[name] for name in self.definition.outputs}

        return jax.eval_shape(values, *self._arguments())

    def _arguments(self) -> list[Any]:
        shapes = [(), (self.states.size,), (self.rules.size,), (self.delays.size,)]
        return [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]

    def _widest_end(self, flow: Any) -> Field:
        if not ends(flow):
            shape = self._shape_of(f"the rate of {title(flow)}", flow.rate)
            return Field("", self.definition.guess_dims(str(flow.name), shape), shape)
        return max((self.states[end] for end in ends(flow)), key=lambda field: len(field.shape))

    def _flow_field(self, flow: Flow) -> Field:
        end = self._widest_end(flow)
        name = str(flow.name)
        return Field(name, end.dims, end.shape, units=end.units, long_name=f"cumulative {name}")

    def _rate(self, flow: Any, scope: tuple[Any, ...]) -> jax.Array:
        what = f"the rate of {title(flow)}"
        end = self._widest_end(flow)
        rate = call(what, flow.rate, *scope)
        return fit_shape(what, self.states.arrange(end.name, rate) if end.name else rate, end.shape)

    def _total(
        self, terms: Iterable[tuple[str, Any]], p: Namespace | None = None
    ) -> tuple[jax.Array, dict[str, jax.Array]]:
        """Add up terms, each named for a state or an element: into one vector, and by name.

        With `p` they are amounts, to divide by any volume.
        """
        totals: dict[str, Any] = {}
        for name, term in terms:
            term = term.sum() if term.ndim > len(self.states[name].shape) else term
            totals[name] = totals[name] + term if name in totals else term
        for name in totals if p is not None else ():
            if (volume := self._volume(self.states.owner(name), p)) is not None:
                totals[name] /= volume
        vector = _join(totals.get(f.name, np.zeros(f.shape)) for f in self.states)
        for element, term in totals.items():
            if element not in self.definition.states:
                vector += term * (np.arange(self.states.size) == self.states.index(element))
        return vector, totals

    def _volume(self, name: str, p: Any) -> jax.Array | None:
        volume = self.definition.states[name].volume
        if volume is None:
            return None
        return _of_params(f"the volume of {name!r}", volume, self._constant(p), ())

    def _constant(self, values: Any) -> Namespace:
        """The parameters that stay as they are throughout a run."""
        moving = self.rules.moving
        constant = {name: values[name] for name in self.definition.params if name not in moving}
        return Namespace("constant parameter" if moving else "parameter", constant, self.params)

    def names(self, *flat: Any) -> tuple[jax.Array, tuple[dict[str, Any], ...]]:
        """Nothing, made of what each name stands for in the other methods.

        Also of the parameters as the vector has them, of their first values, and of the volumes.
        """
        _, y, p = self.scope(*flat)
        values = {f.name: y[f.name] for f in (*self.states, *self.delays)}
        values |= {f.name: p[f.name] for f in self.params}
        volumes = {name: self._volume(name, p) for name in self.definition.states}
        first = {
            name: formula(p) + jnp.zeros(()) if name in self.definition.held else p[name]
            for name, formula in self.rules.derived.items()
        }
        return jnp.zeros(0), (values, self.params.unpack(flat[2]), first, volumes)

    def _by_state(self, what: str, function: Rate, scope: tuple[Any, ...]) -> dict[str, Any]:
        rates = call(what, function, *scope)
        if not isinstance(rates, Mapping):
            raise InputError(
                f"{what} must return a mapping from state to rate, such as "
                f"{{{self.states.names[0]!r}: ...}}, but returned {type(rates).__name__}."
            )
        return {
            name: fit_shape(
                f"{what} for the state {name!r}",
                self.states.arrange(name, rate),
                self.states[name].shape,
            )
            for name, rate in rates.items()
        }

    def _left_out(self, names: Iterable[str], wanted: np.ndarray) -> list[str]:
        wanted = wanted.copy()
        for name in names:
            wanted[self.states.index(name)] = False
        return [self.states.names[k] for k in np.flatnonzero(wanted)]

    def rhs(self, *flat: Any) -> tuple[jax.Array, Any]:
        scope = self.scope(*flat)
        if self.definition.rhs is not None:
            rates = self._by_state("rhs", self.definition.rhs, scope)
            if missing := self._left_out(rates, np.ones(self.states.size, bool)):
                raise InputError(
                    f"rhs gives no rate for {', '.join(missing)}. Return 0 for a constant state."
                )
            vector, totals = self._total(rates.items())
            return vector, (totals, [])
        terms = []
        moving = []
        for flow in filter(ends, self.definition.flows):
            moving.append(rate := self._rate(flow, scope))
            terms += [(end, _times(count, rate)) for end, count in net(flow).items()]
        vector, totals = self._total(terms, scope[2])
        return vector, (totals, moving)

    def flow_rates(self, *flat: Any) -> tuple[jax.Array, list[jax.Array]]:
        scope = self.scope(*flat)
        rates = [self._rate(flow, scope) for flow in self._named_flows]
        return _join(rates), rates

    def new_infections(self, *flat: Any) -> tuple[jax.Array, dict[str, jax.Array]]:
        scope = self.scope(*flat)
        if callable(self.definition.new_infections):
            rates = self._by_state("new_infections", self.definition.new_infections, scope)
            for name in rates:
                if not self.infected[self.states.index(name)].any():
                    raise InputError(f"new_infections names {name!r}, which is not in infected=.")
            vector, totals = self._total(rates.items())
            return vector * self.infected, totals
        terms = []
        for flow in self.definition.flows:
            for target, count in net(flow).items():
                if count > 0 and (new := self._infects(flow, target)).any():
                    terms.append(
                        (target, jnp.where(new, _times(count, self._rate(flow, scope)), 0))
                    )
        return self._total(terms, scope[2])

    def _infects(self, flow: Flow, target: str) -> np.ndarray:
        """Where a flow is new infection: unless all that it takes is infected already."""
        new = self.infected[self.states.index(target)]
        if self.definition.new_infections is not None:
            return new & (flow.name in self.definition.new_infections)
        taken = [
            ~self.infected[self.states.index(n)] for n, count in net(flow).items() if count < 0
        ]
        return new & reduce(np.logical_or, taken) if taken else new

    def output_values(self, *flat: Any) -> tuple[jax.Array, list[jax.Array]]:
        scope = self.scope(*flat)
        values = [
            fit_shape(f"the output {name!r}", scope[1][name], self.outputs[name].shape)
            for name in self.definition.outputs
        ]
        return _join(values + [scope[2][name] for name in self._varying]), values

    def conditions(self, *flat: Any) -> tuple[jax.Array, list[jax.Array]]:
        """For each event, 1 if it has a condition that holds, and else 0."""
        scope = self.scope(*flat)
        truths = []
        for k, event in enumerate(self.definition.events):
            what = f"when= of {event_title(event, k)}"
            truth = False if event.when is None else call(what, event.when, *scope)
            if np.shape(truth) or getattr(truth, "dtype", type(truth)) not in (
                bool,
                np.dtype(bool),
            ):
                raise InputError(
                    f"{what} must give one truth value, as y.I > 0.05 does. Compare a number with "
                    "its threshold, and join an array's with .any() or .all()."
                )
            truths.append(jnp.asarray(truth))
        return _join(truth.astype(float) for truth in truths), truths

    def effect(self, number: int, *flat: Any) -> tuple[jax.Array, dict[str, jax.Array]]:
        """The state just after an event, followed by the parameters that any event sets."""
        event = self.definition.events[number]
        scope = self.scope(*flat)
        after = self.states.unpack(flat[1]) | self.params.unpack(flat[2])
        layouts = {n: self.states if n in self.states else self.params for n in event.changes}
        values = {}
        # Whole arrays first, so that an element given beside its array wins.
        for name in sorted(layouts, key=lambda name: -layouts[name].index(name).ndim):
            what = f"the value of {name!r} in {event_title(event, number)}"
            given = event.changes[name]
            value = call(what, given, *scope) if callable(given) else given
            values[name] = as_array(what, layouts[name].arrange(name, value))
            put(layouts[name], after, name, values[name], what)
        return _join(after[n] for n in (*self.definition.states, *self.definition.held)), values

    def sources(self, t: Any, y: Any, theta: Any) -> tuple[jax.Array, list[jax.Array]]:
        if not self.delays.size:
            return jnp.zeros(0), []
        scope = self.scope(t, y, theta)
        values = []
        for name, delay in self.definition.delays.items():
            if isinstance(delay.source, str):
                values.append(scope[1][delay.source])
            else:
                what = f"the source of the delay {name!r}"
                values.append(as_array(what, call(what, delay.source, *scope)))
        return _join(values), values

    def lags(self, theta: Any) -> tuple[tuple[jax.Array, jax.Array], Any]:
        p = self._constant(self.rules.constants(theta))
        means = []
        decays = []
        for name, delay in self.definition.delays.items():
            means.append(_of_params(f"the mean of the delay {name!r}", delay.mean, p, ()))
            shape = self.delays[name].shape
            decays.append(_of_params(f"the decay of the delay {name!r}", delay.decay, p, shape))
        return (_join(means), _join(decays)), (means, decays)


def _times(count: float, rate: jax.Array) -> jax.Array:
    return rate if count == 1 else -rate if count == -1 else count * rate


def _of_params(what: str, given: Any, p: Namespace, shape: tuple[int, ...]) -> jax.Array:
    read: Callable[[Any], Any] = (lambda p: p[given]) if isinstance(given, str) else given
    try:
        return fit_shape(what, call(what, read, p) if callable(read) else given, shape)
    except InputError as error:
        error.args = (
            f"{error}\nA mean, a decay or a volume reads `p` alone, and cannot vary in time.",
        )
        raise


def _join(parts: Iterable[Any]) -> jax.Array:
    flat = [jax.lax.reshape(part, (part.size,)) for part in parts]
    return jax.lax.concatenate(flat, 0) if flat else jnp.zeros(0)
