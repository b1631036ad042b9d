"""The model: one definition, with its current numbers, for every solver and analysis."""

import contextlib
import copy
import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError, warn
from epiframe._model._declare import Delay, Event, Flow, Output, Rate, Schedule, State
from epiframe._model._definition import Definition, varies
from epiframe._model._describe import Description
from epiframe._model._formula import ByName, Formula, as_function
from epiframe._model._layout import MOST_ELEMENTS
from epiframe._model._series import is_series
from epiframe._model._system import System
from epiframe._model._time import read_times
from epiframe._model._tracing import Frozen, Namespace, call, fit_shape
from epiframe._model._typeset import typeset
from epiframe._model._varying import Rules
from epiframe._numerics._arguments import require_few
from epiframe._numerics._compile import compile_loop, map_runs
from epiframe._numerics._expression import ordered
from epiframe._process import computing, is_forked, require_unforked


class Model:
    """An immutable system of differential equations, with default parameters and a start.

    Text, such as "beta*S*I/N", serves for any function.

    Args:
        name: What results call the model.
        states: Names, or a mapping to `State`.
        params: A mapping to numbers or `Param`, or to text that gives one from others.
        flows: The `Flow`s between states. Give these or `rhs`.
        rhs: A function of `(t, y, p)` that returns a mapping from state to rate; or a
            mapping from state to text.
        infected: The infected states.
        new_infections: With `rhs`, a function like it for the rates of new infection. With
            `flows`, the names of those that are infections, in place of the default rule.
        delays: A mapping to `Delay`; rates read each as `y.<name>`.
        outputs: A mapping to functions of `(t, y, p)` or `Output`, reported beside the states.
        coords: The labels of each dim.
        initial: The default start: a mapping, or a function of `p`. States left out are 0.
        jumps: Times at which the rates are discontinuous: numbers, or names of parameters.
        events: The `Event`s, in the order in which those at one time fire.
        time_unit: The unit of `t`, through which dates convert.
        description: Carried into results.
        initial_time: The time or date of the start, if it has one, as that of a fitted model has.
            A simulation of later times then runs from it. `with_initial` drops it.
        initial_history: Likewise, the past of a delay model before that start, by state.
    """

    _offered_as = "model"
    name: str
    time_unit: str
    description: str
    system: System
    """The equations on flat arrays."""
    theta: np.ndarray
    """The parameter vector that goes with `system`."""
    _definition: Definition
    _rules: Rules
    _initial: Any
    _start: np.ndarray
    _setting: dict[str, Any]
    """Those of `initial_time` and `initial_history` that were given."""

    @computing()
    def __init__(
        self,
        name: str,
        states: Sequence[str] | Mapping[str, State],
        params: Mapping[str, Any] | None = None,
        *,
        flows: Sequence[Flow] | None = None,
        rhs: Rate | Mapping[str, Any] | None = None,
        infected: Sequence[str] = (),
        new_infections: Rate | Mapping[str, Any] | Sequence[str] | None = None,
        delays: Mapping[str, Delay] | None = None,
        outputs: Mapping[str, Rate | str | Output] | None = None,
        coords: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | None = None,
        jumps: Sequence[float | str] = (),
        events: Sequence[Event] = (),
        time_unit: str = "day",
        description: str = "",
        initial_time: Any = None,
        initial_history: Mapping[str, Any] | None = None,
    ) -> None:
        for what, given in dict(locals()).items():
            require_few(what, given, MOST_ELEMENTS)
        del what, given
        definition = Definition(locals())
        layout = definition.param_layout
        vars(self).update(
            name=definition.name,
            time_unit=definition.time_unit,
            description=definition.description,
            theta=np.clip(np.zeros(layout.size), layout.lower, layout.upper),
            _definition=definition,
            _rules=Rules(definition, {}),
            _initial=initial if callable(initial) else _start(initial),
            _setting=_setting(initial_time, initial_history),
        )
        self._set_params({name: param.value for name, param in definition.params.items()})
        for name, rule in self._rules.given.items():
            if isinstance(rule, Formula) and name in rule._names(layout):
                raise InputError(
                    f"The text of the parameter {name!r} reads {name!r} itself, which has no "
                    "number yet. Declare that number, and give the text to with_params."
                )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model is immutable: with_params and with_initial return another.")

    @computing()
    def with_params(self, /, **values: Any) -> "Model":
        """This model with other parameters: numbers, a `Schedule`, text, or functions.

        A keyword is a parameter or one element of it, such as `stay_A`.
        """
        other = self._copy()
        other._set_params(values)
        return other

    @computing()
    def with_initial(self, /, **values: Any) -> "Model":
        """This model with another start. States left out are 0."""
        require_few("initial", values, MOST_ELEMENTS)
        layout = self.system.states
        # A start that is the parameter `initial_<state>` is set there, for whatever else reads it.
        own = getattr(self._initial, "_parts", {})
        linked = {n: f"initial_{n}" for n, part in own.items() if isinstance(part, Formula)}
        linked = {
            n: key for n, key in linked.items() if own[n] == key and key in self.system.params
        }
        other = (
            self.with_params(**{key: values.get(n, 0) for n, key in linked.items()})
            if linked
            else self._copy()
        )
        vars(other).update(_initial=_start(values | linked), _setting={})
        other._set_start()
        dropped = self._start != 0
        for name in values:
            dropped[layout.index(name)] = False
        if dropped.any():
            names = ", ".join(layout.names[k] for k in np.flatnonzero(dropped))
            warn(
                f"The start given leaves out {names}, which is now 0 though the model's default "
                "is not. Name it to choose its value."
            )
        return other

    @property
    def states(self) -> Mapping[str, State]:
        """The states as declared, by name."""
        return MappingProxyType(self._definition.states)

    @property
    def params(self) -> Mapping[str, Any]:
        """The value of each parameter, and the rule of each one that varies in time."""
        return MappingProxyType(_plain(self.system.params.unpack(self.theta)) | self._rules.given)

    @property
    def initial(self) -> Mapping[str, Any]:
        """The start, by state."""
        return MappingProxyType(_plain(self.system.states.unpack(self._start)))

    @property
    def coords(self) -> Mapping[str, np.ndarray]:
        """The labels of each dim."""
        return MappingProxyType(self._definition.coords)

    @property
    def varying(self) -> Mapping[str, Any]:
        """The rules of the parameters that vary in time."""
        return MappingProxyType(self._rules.given)

    @property
    def arguments(self) -> dict[str, Any]:
        """Keywords to derive other models from: this one is
        `Model(**model.arguments).with_params(**model.varying)`.
        """
        found = self._definition.arguments(self.theta, self._rules.derived)
        return found | {"initial": copy.copy(self._initial)} | self._setting

    def start(self, theta: Any = None) -> Any:
        """The start as a flat vector, at the model's parameters or at `theta`.

        `theta` is one vector, which JAX may trace, or a NumPy array with a row for each run.
        """
        if theta is None or not callable(self._initial):
            return np.broadcast_to(self._start, np.shape(theta)[:-1] + self._start.shape)
        if np.ndim(theta) == 2:
            # A start need not be traceable, and only an untraced one can say why it fails.
            with contextlib.suppress(InputError), computing():
                starts = map_runs(Frozen.__call__, [start_function(self)], [], [theta])
                if np.isfinite(starts).all():
                    return starts
            return np.array([self._checked_start(row) for row in theta])
        states = self.system.states
        vector = jnp.zeros(self.system.states.size)
        for name, value in self._initial_values(jnp.asarray(theta)).items():
            value = fit_shape(f"initial for the state {name!r}", value, states[name].shape)
            vector = vector.at[states.index(name)].set(value)
        return vector

    def _carried(self, row: Any) -> "Model":
        """With the parameters that events set as a row of a simulation has them.

        A value that has been changed since that simulation is meant, and is kept.
        """
        if not hasattr(row, "data_vars") or row.attrs.get("model") != self.name:
            return self
        then = json.loads(row.attrs.get("parameters", "{}"))
        values = {}
        for name in self._definition.held:
            own = next((row[n] for n in (f"{name}_", name) if n in row.data_vars), None)
            if own is not None and np.array_equal(then.get(name), self.params[name]):
                values[name] = own.squeeze([d for d in own.dims if d not in self.coords])
        return self.with_params(**values) if values else self

    def _copy(self) -> "Model":
        other = object.__new__(Model)
        vars(other).update(vars(self))
        return other

    def _set_params(self, values: Mapping[str, Any]) -> None:
        require_few("params", values, MOST_ELEMENTS)
        layout = self._definition.param_layout
        rules = self._rules
        theta = self.theta[: layout.size].copy()
        given = rules.given | rules.derived
        values = {
            name: Schedule(value)
            if "time" not in layout[name].dims and is_series(value, not layout[name].shape)
            else value
            for name, value in values.items()
        }
        # Whole arrays first, so that an element given beside its array wins.
        for name in sorted(values, key=lambda name: -layout.index(name).ndim):
            for ruled in list(given):
                if np.isin(layout.index(ruled), layout.index(name)).all():
                    del given[ruled]
                elif ruled == layout.owner(name) and not varies(values[name]):
                    raise InputError(
                        f"{ruled!r} varies in time: set all of it, not {name!r} alone."
                    )
            if varies(values[name]):
                given[name] = as_function(values[name])
            else:
                theta[layout.index(name)] = layout.check(name, values[name])
        if given or rules.given or rules.derived:
            vars(self).update(_rules=Rules(self._definition, given))
        if "system" not in vars(self) or self._rules.structure() != rules.structure():
            vars(self).update(system=System(self._definition, self._rules))
        for name in values.keys() & rules.derived.keys() & self._rules.given.keys():
            structure = self.system.structure
            if structure._slots[name] in ordered([structure._named[name]]):
                raise InputError(
                    f"The rule for {name!r} reads {name!r}, which is derived, and would no longer "
                    f"follow its text. Put ({rules.derived[name]}) in its place."
                )
        for name, value in self._first_values(theta).items() if self._rules.derived else ():
            if name in self._rules.derived:
                theta[layout.index(name)] = layout.check(name, value)
        theta = np.concatenate([theta, self._rules.tail()])
        theta.flags.writeable = False
        vars(self).update(theta=theta)
        check_times(self.system, theta[None])
        if "_start" not in vars(self) or callable(self._initial):
            self._set_start()

    def _first_values(self, theta: Any) -> dict[str, Any]:
        values = self._rules.constants(theta, first=True)
        return jax.tree.map(np.asarray, values) if isinstance(theta, np.ndarray) else values

    def _initial_values(self, theta: Any) -> Mapping[str, Any]:
        states = self.system.states
        params = self.system.params
        values = self._initial
        if callable(values):
            numbers = {name: value[()] for name, value in self._first_values(theta).items()}
            values = states._by_name(
                call("initial", values, Namespace("parameter", numbers, params)), "initial"
            )
        names = sorted(values, key=lambda name: -states.index(name).ndim)
        return {name: states.arrange(name, values[name]) for name in names}

    def _checked_start(self, theta: np.ndarray) -> np.ndarray:
        start = self.system.states.pack(self._initial_values(theta), "initial")
        start.flags.writeable = False
        return start

    def _set_start(self) -> None:
        vars(self).update(_start=self._checked_start(self.theta))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.arguments, dict(self.varying))

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {', '.join(self.states)}>"

    def __str__(self) -> str:
        return self._description().as_text()

    def _repr_html_(self) -> str:
        return self._description().as_html()

    def _repr_latex_(self) -> str:
        return typeset(self.system.structure)

    @computing()
    def _description(self) -> Description:
        params = {n: f"{self.params[n]} = {text}" for n, text in self._rules.derived.items()}
        return Description(
            self._definition, self.system, self.theta, self.initial, {**self.params, **params}
        )


def require_model(model: Any) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        hint = f" Build it with ef.model({model!r})." if isinstance(model, str) else ""
        raise InputError(f"`model` must be an ef.Model, but is {model!r:.80}.{hint}")


def start_function(model: Model) -> Frozen | None:
    """The start as a JAX function of `theta` that is equal for equal models; None for a fixed one.

    Raises `InputError` if JAX cannot trace it.
    """
    if not callable(model._initial):
        return None
    return Frozen(lambda theta: (model.start(theta), None), model.theta.shape)


def check_times(system: System, thetas: np.ndarray) -> None:
    """Refuse parameter vectors that give a delay or an event a length of time that cannot be."""
    system.events._check(thetas)
    if not system.delays.size:
        return
    means, decays = map(np.asarray, _lags(system, thetas))
    for field, mean in zip(system.delays, means.T, strict=True):
        if len(bad := mean[~(np.isfinite(mean) & (mean >= 0))]):
            raise InputError(
                f"The delay {field.name!r} has the mean lag {bad[0]:g}. A lag must be finite "
                "and not negative."
            )
        if not np.isfinite(decays[:, system.delays.index(field.name)]).all():
            raise InputError(f"The decay of the delay {field.name!r} is not finite.")


@partial(compile_loop, statics=1)
def _lags(system: System, thetas: np.ndarray) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(system.lags)(thetas)


def _start(initial: Any) -> Any:
    """A mapping of numbers, or a function of `p` if it has text."""
    if initial is None:
        return {}
    if not isinstance(initial, Mapping):
        raise InputError(f"initial must be a mapping from state to value, but is {initial!r:.80}.")
    if any(callable(as_function(value)) for value in initial.values()):
        return ByName(initial)
    return copy.deepcopy(dict(initial))


def _setting(time: Any, history: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if time is not None:
        if (moment := read_times(time, "argument `initial_time`")).ndim:
            raise InputError(f"`initial_time` must be one time or date, but is {time!r:.80}.")
        found["initial_time"] = moment[()]
    if history is not None:
        if not isinstance(history, Mapping) or any(map(callable, history.values())):
            raise InputError("`initial_history` must map states to numbers or to text.")
        found["initial_history"] = copy.deepcopy(dict(history))
    return found


def _plain(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: array if array.ndim else float(array) for name, array in arrays.items()}


def _rebuild(arguments: dict[str, Any], varying: dict[str, Any]) -> Model:
    # An error here would end a pool's worker, and leave the pool waiting for ever.
    return object.__new__(_Forked) if is_forked() else Model(**arguments).with_params(**varying)


class _Forked(Model):
    """A model that was sent to a process that cannot use JAX. It says so when it is used."""

    def __getattr__(self, name: str) -> None:
        require_unforked()
