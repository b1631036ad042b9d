"""The past of a delay model: read `history=`, and offer it to solvers as functions of time."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from epiframe._errors import InputError
from epiframe._model._batch import Batch
from epiframe._model._formula import Formula
from epiframe._model._layout import as_floats
from epiframe._model._model import Model, require_model
from epiframe._model._time import is_dated, read_times
from epiframe._model._tracing import Namespace
from epiframe._solver._earlier import Earlier

# Shares of a lag, unevenly spaced so that they cannot all be zeros of a periodic history.
_SPREAD = np.sqrt(np.linspace(0, 1, 64))


def _of_time(formula: Formula, model: Model, t: float) -> Any:
    system = model.system
    return formula(t, {}, Namespace("parameter", system.params.unpack(model.theta), system.params))


class History:
    """What came before the start of a run, checked against a model.

    Args:
        model: A model with delays.
        history: A mapping from state to a value or a function of `t`; or an earlier result.
        start: The time or date at which the run starts.
        initial: Starting values that differ from the history's last.
        rtol: The run's tolerance, which an earlier result's outputs must match to be interpolated.

    Attributes:
        model: The model, with the start that follows from `history` and `initial`.
        start: The start, in model time.
        origin: The date of t = 0, if an earlier result fixes it.
        earliest: The time back to which the history is known.
        knots: Times at which the history may have a kink.
        held: The elements of the state that the history leaves out. Each run holds them at its
            own start, whatever `states` says of them.
        recorded: Whether this is an earlier run of the same model. If so, read `sources`, which
            has that run's parameters.
        memory: What that run's solver left in `Solution.memory`, if the run ended at `start`.
    """

    def __init__(
        self,
        model: Model,
        history: Any,
        start: Any = 0.0,
        initial: Mapping[str, Any] | None = None,
        rtol: float = 0.0,
    ) -> None:
        require_model(model)
        if not model.system.delays.size:
            raise InputError(
                f"`history` is the past of a delay model, and {model.name!r} has no delay. "
                "Set its start with `initial`."
            )
        moment = read_times(start, "start")
        if moment.ndim:
            raise InputError(f"`start` must be one time or date, but is {start!r:.80}.")
        self._layout = layout = model.system.states
        self._parts: dict[str, Any] = {}
        self._earlier: Earlier | None = None
        self.held = np.ones(layout.size, bool)
        self.start = 0.0 if is_dated(moment) else float(moment)
        self.origin: Any = None
        self.earliest = -np.inf
        self.knots = np.empty(0)
        self.recorded = False
        self.memory: dict[str, np.ndarray] = {}
        if isinstance(history, xr.Dataset):
            self._earlier = earlier = Earlier(model, history, moment, rtol)
            self.start = earlier.start
            self.origin = earlier.origin
            self.knots = earlier.times
            self.earliest = float(earlier.times[0])
            self.held[:] = False
            self.recorded = earlier.same_model
            self.memory = earlier.memory()
            model = model._carried(earlier.row())
        elif isinstance(history, Mapping):
            # Whole arrays first, so that an element given beside its array wins.
            for name in sorted(history, key=lambda name: -self._index(name).ndim):
                given = history[name]
                if isinstance(given, str):
                    given = partial(_of_time, Formula(given), model)
                self._parts[name] = given if callable(given) else self._checked(name, given)
                self.held[layout.index(name)] = False
        else:
            raise InputError(
                "`history` takes a mapping from state to a number or a function of t, such as "
                f"{{{layout.names[0]!r}: lambda t: ...}}, or an earlier result; "
                f"got {history!r:.80}."
            )
        self.model = self._started(model, initial)

    @classmethod
    def before(
        cls, model: Model, history: Any, initial: Mapping[str, Any] | None = None, start: Any = None
    ) -> "History":
        """The past for an analysis: a mapping leaves the start as the model, or `initial`, has it.

        An earlier result gives the start too. `start` is by default its last time, or else 0.
        """
        if isinstance(history, xr.Dataset):
            times = history["time"].values.ravel() if "time" in history.coords else [0.0]
            return cls(model, history, times[-1] if start is None else start, initial)
        past = cls(model, history, 0.0 if start is None else start)
        past.model = Batch(model, initial=initial).model
        return past

    def states(self, t: np.ndarray) -> np.ndarray:
        """The flat state at each of the times `t`."""
        if self._earlier is not None:
            self.require(t.min())
            return self._earlier.states(t)
        return self._given(t, self.model.start())

    def sources(self, t: np.ndarray) -> np.ndarray:
        """The sources of the delays at the times `t`, as they were in a `recorded` run."""
        if self._earlier is None:
            raise InputError("Only an earlier result records the sources of the delays.")
        return self._earlier.sources(t, self.states(t))

    def require(self, t: float) -> None:
        """Refuse a history that does not reach back to `t`."""
        if t < self.earliest - 8 * np.finfo(float).eps * (abs(t) + abs(self.start)):
            raise InputError(
                f"The history is too short: the delays reach back to t = {t:.6g}, and the result "
                f"given as `history` begins at t = {self.earliest:.6g}. Start `time` where that "
                "result ends, or make that run longer."
            )

    def totals(self) -> np.ndarray:
        """The running totals of the named flows at the start."""
        if self._earlier is None:
            return np.zeros(self.model.system.flows.size)
        return self._earlier.totals()

    def _size(self, thetas: np.ndarray) -> float:
        """The scale of the past, for runs whose start is all 0 and so has none."""
        if self._earlier is not None:
            values = self._earlier.values
        else:
            reach = np.max(jax.vmap(self.model.system.lags)(thetas)[0])
            values = self.states(self.start - float(reach) * _SPREAD)
        return float(np.abs(values).max()) or 1.0

    def _index(self, name: Any) -> np.ndarray:
        if name not in self._layout:
            known = [*(field.name for field in self._layout), *self._layout.names]
            raise InputError.unknown("state in `history`", name, known)
        return self._layout.index(name)

    def _checked(self, name: str, value: Any, when: str = "") -> np.ndarray:
        field = self._layout[name]
        value = self._layout.arrange(name, value)
        array = as_floats(value, f"history of {name!r}{when}")
        if array.shape not in ((), field.shape):
            wanted = f"shape {field.shape}" if field.shape else "one number, or a function of t"
            raise InputError(
                f"The history of {name!r}{when} has shape {array.shape}, but takes {wanted}."
            )
        return np.broadcast_to(array, field.shape)

    def _given(self, t: np.ndarray, rest: np.ndarray) -> np.ndarray:
        values = np.tile(rest, (len(t), 1))
        for name, part in self._parts.items():
            values[:, self._index(name)] = self._called(name, t) if callable(part) else part
        return values

    def _called(self, name: str, times: np.ndarray) -> np.ndarray:
        """Call the user's function one time at a time, so that any Python function will do."""
        function = self._parts[name]
        values = []
        with np.errstate(all="ignore"):
            for t in times.tolist():
                try:
                    values.append(function(t))
                except Exception as error:
                    raise InputError(
                        f"The history of {name!r} cannot be evaluated at t = {t:.6g} "
                        f"({type(error).__name__}: {error}). It must be a function of t alone, "
                        "and is too short unless it is defined as far back as the delays reach."
                    ) from error
        try:
            array = as_floats(self._layout.arrange(name, values), name)
            if array.shape[1:] == self._layout[name].shape:
                return array
        except InputError:
            pass  # The slow way below says when.
        pairs = zip(times, values, strict=True)
        return np.array([self._checked(name, value, f" at t = {t:.6g}") for t, value in pairs])

    def _started(self, model: Model, initial: Mapping[str, Any] | None) -> Model:
        """The model whose start is `initial`, then the history's last value, then its own."""
        layout = self._layout
        if self._earlier is not None:
            start = self._earlier.last()
        else:
            start = self._given(np.array([self.start]), model.start())[0]
        chosen = np.zeros(layout.size, bool)
        given = {} if initial is None else layout._by_name(initial, "initial")
        for name in given:
            chosen[layout.index(name)] = True
        start[chosen] = layout.pack(given, "initial")[chosen]
        values = {layout.names[k]: start[k] for k in np.flatnonzero(chosen | ~self.held)}
        if initial is not None and self._earlier is None:
            return model.with_initial(**values)
        own = model._initial
        started = model._copy()
        if callable(own) and self.held.any():
            vars(started).update(_initial=lambda p: {**own(p), **values})
        else:
            vars(started).update(_initial=layout.unpack(start))
        if self._earlier is None:
            started._set_start()
        else:  # One long run would not stop at a state outside its bounds, so neither does this.
            vars(started).update(_start=start)
        return started
