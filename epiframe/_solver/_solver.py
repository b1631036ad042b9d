"""The interface between the core and a solver. It is all plain arrays."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epiframe._errors import ComputeError, PluginError
from epiframe._model._features import handled
from epiframe._model._system import System
from epiframe._numerics._compile import compile_loop
from epiframe._progress import counted
from epiframe._solver._history import History

OPTIONAL = ("stages", "event_times", "course")
"""The arrays of a `Solution` that only some runs have."""
_VANISHING = 1e-90
_FADING = 1e7


@dataclass(frozen=True)
class _Rates:
    """The rates of a system's states, of running totals, and of the parameters that events set."""

    system: System
    totals: str | None
    occurrences: int = 0
    """How many of each named event's times are kept."""

    @property
    def size(self) -> int:
        return self.held.stop

    @property
    def held(self) -> slice:
        """Where `y` has the parameters that events set."""
        infected = int(self.system.infected.sum())
        counts = {None: 0, "flows": self.system.flows.size, "infections": infected}
        first = self.system.states.size + counts[self.totals]
        return slice(first, first + len(self.system.events.held))

    def arguments(self, t: Any, y: Any, theta: Any, delayed: Any = None) -> tuple[Any, ...]:
        """What the system's own functions take, where the solver has `y`."""
        if self.system.events:
            theta = self.system.events.with_held(theta, y[self.held])
        return t, y[: self.system.states.size], theta, delayed

    def __call__(
        self, t: jax.Array, y: jax.Array, theta: jax.Array, delayed: Any = None
    ) -> jax.Array:
        arguments = self.arguments(t, y, theta, delayed)
        rates = [self.system.rhs(*arguments)]
        if self.totals == "flows":
            rates.append(self.system.flow_rates(*arguments))
        elif self.totals == "infections":
            rates.append(
                self.system.new_infections(*arguments)[np.flatnonzero(self.system.infected)]
            )
        if count := len(self.system.events.held):
            rates.append(jnp.zeros(count))
        return jnp.concatenate(rates)


@partial(compile_loop, statics=1)
def _evaluate(
    rates: _Rates, t: jax.Array, y: jax.Array, theta: jax.Array, delayed: jax.Array
) -> jax.Array:
    return rates(t, y, theta, delayed)


@dataclass(frozen=True)
class Problem:
    """Integrate `y' = rhs(t, y)` from `y0` at `times[0]`, and report `y` at each of `times`.

    `y` is the model's flat state followed by running totals, such as those of its named flows.
    Any parameters that events set come last; `epiframe.numerics.Triggers` fills those in.
    In a batch, `y0`, `theta` and `atol` have a first axis with one row for each run.
    """

    rates: _Rates
    """`rates(t, y, theta, delayed=None)`; hashable, so it can be a static argument of `jit`."""
    times: Any
    y0: Any
    theta: Any
    rtol: float
    atol: Any
    """One absolute tolerance for each element of `y`."""
    max_steps: int
    max_step: float = np.inf
    """The longest step that cannot pass over a pulse in rates that depend on time."""
    history: History | None = None
    """The past of a delay model; None holds the start constant."""
    may_yield: bool = False
    """A stiff solver is waiting: an explicit one may stop early, with the status `STIFF`."""
    keep_delayed: bool = True
    """Whether `Solution.delayed` is wanted."""
    keep_stages: bool = False
    """Whether `Solution.stages` is wanted."""
    keep_memory: bool = False
    """Whether `Solution.memory` is wanted."""
    seeds: Any = None
    """A 64-bit number for each run with chance, which alone may decide its path."""
    peak_of: Any = None
    """With chance, weights of the states: follow one outbreak, and report `Solution.course`."""

    @property
    def trough(self) -> Any:
        """The level below which each element is not known as well as `atol` means it to be."""
        # A vanishing atol asks for relative accuracy, which fades well above it.
        return self.atol * (1 + _FADING * (self.atol < _VANISHING * self.y0))

    @property
    def system(self) -> System:
        return self.rates.system

    @property
    def jumps(self) -> np.ndarray:
        """The times inside one run, in order, of each `System.next_jump`."""
        jumps = np.unique(
            self.system.all_jumps(self.times[0], self.times[-1], np.asarray(self.theta)[None])
        )
        return jumps[(jumps > self.times[0]) & (jumps < self.times[-1])]

    def rhs(self, t: ArrayLike, y: ArrayLike, delayed: Any = None) -> jax.Array:
        """The compiled rates of one run."""
        return jnp.asarray(_evaluate(self.rates, t, y, self.theta, delayed))

    def take(self, rows: Any) -> "Problem":
        """One run of a batch, or, for an array of rows, a smaller batch."""
        own = {name: getattr(self, name) for name in ("y0", "theta", "atol", "seeds")}
        return replace(self, **{name: x[rows] for name, x in own.items() if x is not None})


@dataclass(frozen=True)
class Solution:
    """What a solver found. In a batch every array has a first axis with one row for each run."""

    OK: ClassVar[int] = 0
    MAX_STEPS: ClassVar[int] = 1
    STALLED: ClassVar[int] = 2
    """The step size fell to the resolution of `t`."""
    STIFF: ClassVar[int] = 3
    FAILED: ClassVar[int] = 4
    PILED_UP: ClassVar[int] = 5
    """Events came ever faster, or without end at one time."""

    y: Any
    """The state at each output time, of shape `(len(times), len(y0))`."""
    status: Any = 0
    t_stop: Any = None
    """With `y_stop`, where a run that failed had got to."""
    y_stop: Any = None
    delayed: Any = None
    """For a delay model, the delayed values at each output time."""
    reasons: dict[int, str] = field(default_factory=dict)
    """The solver's own account of each failed run, by row."""
    stages: Any = None
    """The stages of the delays that have them, at each output time: by delay, stage and element."""
    memory: dict[str, Any] = field(default_factory=dict)
    """Flat arrays with which to go on from the end of a single run; see `History.memory`."""
    rebound: Any = 0.0
    """The largest size of each element since it fell below `Problem.trough`; 0 if it did not."""
    event_times: Any = None
    """A row for each named event, of its first `rates.occurrences` times, padded with NaN."""
    course: Any = None
    """The peak of `Problem.peak_of`, its first time, and the time at which the infection is gone
    for good. The run ends there, and later rows of `y` hold that state. That time is NaN if it
    never comes within `max_steps`."""


class Solver(ABC):
    """A method of integration. Subclass it, and register an instance in `epiframe_solvers`."""

    _offered_as = "solver"
    differentiable: bool = False
    """Whether JAX can trace `solve`, and differentiate it in forward mode."""
    stiff: bool = False
    """Whether the method suits stiff equations."""
    priority: float = 0
    """`solver=None` starts with the highest among the solvers that accept the model."""
    features: Collection[str] | None = None
    """Which of `System.features` it handles. It gets no model that has another. With None, it gets
    no model with events or chance. One that lists "chance" gets only the runs that have it."""

    def accepts(self, system: System) -> bool:
        """Whether it takes these equations; by default, delays only if `features` has them."""
        return self.features is not None or not system.delays.size

    def priority_for(self, system: System) -> float:
        """Its `priority`, unless that depends on the equations."""
        return self.priority

    @abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Solve one run. Report a failure by `Solution.status`, or raise `ComputeError`."""

    def solve_batch(self, problem: Problem) -> Solution:
        """Solve a batch. The default is a loop over `solve`."""
        count, size = problem.y0.shape
        y = np.full((count, len(problem.times), size), np.nan)
        delayed = np.full((*y.shape[:2], problem.system.delays.size), np.nan)
        status = np.full(count, Solution.FAILED)
        reasons = {}
        t_stop = np.full(count, np.nan)
        y_stop = np.full((count, size), np.nan)
        optional: dict[str, Any] = {}
        memory = {}
        rebound = np.zeros((count, size))
        for row in counted(range(count)):
            try:
                run = self.solve(problem.take(row))
            except ComputeError as error:
                reasons[row] = str(error)
                continue
            if not isinstance(run, Solution) or np.shape(run.y) != y.shape[1:]:
                got = f"y of shape {np.shape(run.y)}" if isinstance(run, Solution) else type(run)
                raise PluginError(
                    f"{type(self).__name__}.solve must return ef.Solution(y) with y of shape "
                    f"{y.shape[1:]}, one row for each time; got {got}."
                )
            y[row] = run.y
            status[row] = run.status
            rebound[row] = run.rebound
            if run.t_stop is not None:
                t_stop[row] = run.t_stop
                y_stop[row] = run.y_stop
            if run.delayed is not None:
                delayed[row] = run.delayed
            for name in OPTIONAL:
                if (values := getattr(run, name)) is not None:
                    if name not in optional:
                        optional[name] = np.full((count, *np.shape(values)), np.nan)
                    optional[name][row] = values
            memory = run.memory if count == 1 else {}
        ending = status, t_stop, y_stop, delayed, reasons
        return Solution(y, *ending, memory=memory, rebound=rebound, **optional)


def takes(solver: Solver, system: System, chance: bool = False) -> bool:
    """Whether a solver handles all the features of a system, and accepts it."""
    features = handled(solver.features)
    return (
        chance == ("chance" in features) and system.features <= features and solver.accepts(system)
    )
