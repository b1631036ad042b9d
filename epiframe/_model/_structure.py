"""What a model's equations say of themselves, read once from their traced programs."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epiframe._errors import InputError
from epiframe._model._declare import Schedule
from epiframe._model._definition import ends, event_title, net, title
from epiframe._model._equations import Equations
from epiframe._model._scales import balanced_sizes
from epiframe._model._steady import Steady
from epiframe._model._totals import Conservation, Totals
from epiframe._model._tracing import Frozen
from epiframe._numerics._elements import of_numbers
from epiframe._numerics._expression import Expression, fold, ordered
from epiframe._numerics._reader import Reader
from epiframe._numerics._sparsity import members, sets_of, sets_read
from epiframe._numerics._switch_times import SwitchTimes
from epiframe._numerics._switches import WHOLE_CALLS, Switch, find_switches, unlocatable
from epiframe._numerics._unroll import unrolled

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Programs(NamedTuple):
    """The methods of `Equations`, traced."""

    rhs: Frozen
    flow_rates: Frozen
    new_infections: Frozen
    outputs: Frozen
    sources: Frozen
    lags: Frozen
    names: Frozen | None
    conditions: Frozen | None
    effects: tuple[Frozen, ...]


class Structure:
    """The structure of a `System`. It holds for any values of the parameters.

    An array stays one expression, however large. What cannot be read, such as a loop, stands in
    the expressions as one operation, and counts as reading all that it is given.

    Attributes:
        rates: The rate of each state, or element, that the equations name.
        flows: The rate of each flow, in the model's order.
        new_infections: The new infections of each state that has any.
        outputs: Each output.
        sources: What each delay delays.
        parameters: Each parameter that text or a function gives, or whose first value it gives.
        volumes: Of the states that have one.
        conditions: That of each event; false for one that has times.
        changes: For each event, the new value of what it sets.
    """

    def __init__(self, equations: Equations, programs: Programs, steady: Steady) -> None:
        self._equations = equations
        definition = equations.definition
        sizes = equations.states.size, equations.rules.size, equations.delays.size
        shapes = [(), *((size,) for size in sizes)]
        self._inputs = [Expression("input", (), s, {"index": k}) for k, s in enumerate(shapes)]
        reader = Reader(WHOLE_CALLS)

        def read(frozen: Frozen, inputs: slice = slice(None)) -> tuple[Any, Any]:
            return frozen.unflatten(reader.read(frozen.program, self._inputs[inputs]))

        self._named: dict[str, Expression]
        self._named, self._slots, first, volumes = read(
            programs.names or Frozen(equations.names, *shapes)
        )[1]
        owner = equations.params.owner
        ruled = {owner(n) for n, r in equations.rules.given.items() if not isinstance(r, Schedule)}
        self.parameters: Mapping[str, Expression] = {
            name: first.get(name, self._named[name])
            for name in definition.params
            if name in ruled or name in first
        }
        self.volumes: Mapping[str, Expression] = {n: v for n, v in volumes.items() if v is not None}
        # A rule may only pass another value on, and the name is then that value's own.
        for name in ("", *sorted(self._named, key=self.parameters.__contains__)):
            if (part := self._named.get(name, self._inputs[0])).operation != "number":
                part.name = part.name or name or ("time" if "t" in self._named else "t")
        self._rhs, (rates, moving) = read(programs.rhs)
        self._flow_rates, named = read(programs.flow_rates)
        self._new_infections, new_infections = read(programs.new_infections)
        self._outputs, outputs = read(programs.outputs)
        self._sources, sources = read(programs.sources, slice(3))
        _, (self._means, self._decays) = read(programs.lags, slice(2, 3))

        counted = dict(zip((field.name for field in equations.flows), named, strict=True))
        remaining = iter(moving)
        self.flows: tuple[Expression, ...] = tuple(
            next(remaining) if ends(flow) else counted[str(flow.name)] for flow in definition.flows
        )
        self.rates: Mapping[str, Expression] = self._in_order(rates)
        self.new_infections: Mapping[str, Expression] = self._in_order(new_infections)
        self.outputs: Mapping[str, Expression] = dict(zip(definition.outputs, outputs, strict=True))
        self.sources: Mapping[str, Expression] = dict(zip(definition.delays, sources, strict=True))
        self.conditions: tuple[Expression, ...] = (
            tuple(read(programs.conditions)[1]) if programs.conditions else ()
        )
        self.changes: tuple[Mapping[str, Expression], ...] = tuple(
            read(effect)[1] for effect in programs.effects
        )
        self._conservation = Conservation(steady, equations.rules.size)

    def _in_order(self, by_state: dict[str, Expression]) -> dict[str, Expression]:
        index = self._equations.states.index
        return dict(sorted(by_state.items(), key=lambda item: index(item[0]).flat[0]))

    def _states_read(self, *roots: Expression) -> list[np.ndarray]:
        """For each element of each root, the states that it reads, as `_sparsity` keeps them."""
        t, y, theta, delayed = self._inputs
        inputs: dict[Expression, Any] = {t: 0, y: sets_of(y.shape[0]), theta: 0}
        (inputs[delayed],) = sets_read([self._sources], inputs)
        return sets_read(roots, inputs)

    @cached_property
    def _reads(self) -> list[np.ndarray]:
        return [members(states) for states in self._states_read(self._rhs)[0]]

    @cached_property
    def reads(self) -> "csr_array":
        """At (i, j), whether rate i reads state j, now or through a delay: a sparse matrix."""
        from scipy.sparse import csr_array

        starts = np.cumsum([0, *map(len, self._reads)])
        entries = np.ones(starts[-1], bool), np.concatenate(self._reads), starts
        return csr_array(entries, shape=(len(self._reads),) * 2)

    @cached_property
    def counters(self) -> np.ndarray:
        """Marks the states that only add up others: nothing reads them, but another counter."""
        states = self._equations.states
        reads = list(self._reads)
        changes = [item for new in self.changes for item in new.items()]
        for name, part in [*changes, *(("", condition) for condition in self.conditions)]:
            read = np.concatenate(list(map(members, np.ravel(self._states_read(part)[0]))))
            if name not in states:
                reads.append(read)
            for k in states.index(name).flat if name in states else ():
                reads[k] = np.union1d(reads[k], np.setdiff1d(read, states.index(name)))
        readers = np.bincount(np.concatenate(reads), minlength=states.size)
        counters = np.zeros(len(readers), bool)
        while len(unread := np.flatnonzero((readers == 0) & ~counters)):
            counters[unread] = True
            np.subtract.at(readers, np.concatenate([reads[k] for k in unread]), 1)
        counters.flags.writeable = False
        return counters

    @cached_property
    def stoichiometry(self) -> "csr_array | None":
        """What each element of each of `flows` does to each state: a sparse matrix.

        The rates are this times the flows' elements, laid end to end, over any `volumes`. None for
        a model with `rhs`.
        """
        from scipy.sparse import coo_array

        if not self.flows:
            return None
        states = self._equations.states
        entries = [np.zeros((3, 0))]
        first = 0
        for flow, rate in zip(self._equations.definition.flows, self.flows, strict=True):
            columns = first + np.arange(math.prod(rate.shape)).reshape(rate.shape)
            first += columns.size
            for name, count in net(flow).items():
                entries.append(
                    np.reshape(np.broadcast_arrays(count, states.index(name), columns), (3, -1))
                )
        changes, *places = np.hstack(entries)
        changes = changes if (changes % 1).any() else changes.astype(int)
        return coo_array((changes, np.array(places, int)), (states.size, first)).tocsr()

    def elements(self, expression: Expression, *, outputs: bool = False) -> np.ndarray:
        """An array of one expression of single numbers for each element, as `unroll` gives them.

        Each input has the `name` of an element of a state, a delay or a parameter, or "time". That
        of a parameter that has a rule stands for the rule's value; with `options["constant"]`, for
        the number that the rule replaced. With `outputs`, an output that is read is an input too.
        """
        equations = self._equations

        def inputs(layout: Any, name: str, **options: bool) -> np.ndarray:
            names = np.array(layout.names, object)[layout.index(name)]
            each = np.frompyfunc(lambda name: Expression("input", options=options, name=name), 1, 1)
            return np.asarray(each(names), object)

        known = {
            part: inputs(equations.params, n, constant=True) for n, part in self._slots.items()
        }
        known[self._inputs[0]] = np.array(Expression("input", name="time"))
        layouts = equations.states, equations.delays, equations.params, equations.outputs
        for name, part in [*self._named.items(), *(self.outputs.items() if outputs else ())]:
            reading = part is not expression or name not in {*self.parameters, *self.outputs}
            if (
                part not in known
                and reading
                and any(x.operation == "input" for x in ordered([part]))
            ):
                known[part] = inputs(next(layout for layout in layouts if name in layout), name)
        if (found := unrolled(expression, known)) is None:
            raise InputError(
                f"{expression!s:.80} has a loop, a computed index or a rare function, and so "
                "cannot be written out."
            )
        return found

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        """Where the rates, the flows or the delays' sources jump or bend, but for schedules."""
        return self._switches(landmarks=False)

    @cached_property
    def _switch_times(self) -> SwitchTimes | None:
        on_time = [s.expression for s in self._switches(landmarks=True) if not s.on_state]
        return SwitchTimes(on_time, self._inputs[0], self._inputs[2]) if on_time else None

    def _switches(self, landmarks: bool) -> tuple[Switch, ...]:
        t, y, _, delayed = self._inputs
        rules = self._equations.rules
        owner = rules.layout.owner
        by_function = {owner(n) for n, r in rules.given.items() if not isinstance(r, Schedule)}
        schedules = {self._named[name] for name in set(map(owner, rules.given)) - by_function}
        # A step stops where a condition on the time changes, too.
        roots = [self._rhs, self._flow_rates, self._sources, *(self.conditions * landmarks)]
        held = [self._named[name] for name in self._equations.definition.held]
        return find_switches(roots, t, [y, delayed, *held], schedules, landmarks=landmarks)

    def _check_conditions(self) -> None:
        """Refuse a condition whose changes cannot be located."""
        t, y, _, delayed = self._inputs
        rules = self._equations.rules
        steps = [n for n, r in rules.given.items() if isinstance(r, Schedule) and not r.linear]
        stepwise = {self._named[name] for name in steps if name in self._named}
        for k, event in enumerate(self._equations.definition.events):
            if (part := unlocatable(self.conditions[k], [t, y, delayed], stepwise)) is not None:
                raise InputError(
                    f"when= of {event_title(event, k)} cannot be located in time, because of "
                    f"{part!s:.80}. Compare with < or >, outside any loop; for a time, use at=."
                )

    def _undefined(self, *point: np.ndarray) -> str:
        """A clause that names the flow and the term that are not finite at a point."""
        titles = map(title, self._equations.definition.flows)
        roots = dict(zip(self.flows, titles, strict=True)) or dict.fromkeys(self.rates.values(), "")
        with np.errstate(all="ignore"):
            values = fold(
                roots, of_numbers, dict(zip(self._inputs, map(np.asarray, point), strict=True))
            )
        bad = {part for part, value in values.items() if not np.isfinite(value).all()}
        for term, flow in roots.items():
            if term in bad:
                while inner := [part for part in term.operands if part in bad and part.operands]:
                    term = inner[0]
                return f", in the term {term!s:.200}" + f" of {flow}" * bool(flow)
        return ""

    def conserved(self, theta: np.ndarray, absent: np.ndarray | None = None) -> Totals:
        """The weighted sums that never change, for each row of parameters `theta`.

        Args:
            theta: A parameter vector, or a row of one for each run.
            absent: Marks states to hold at 0, such as the infected ones.

        Returns:
            `weights`, on the axes (run, total, element), and for each run whether they are
            `complete`. They are not if the rates cannot be read, or are too many to unroll. They
            are then the totals that the stoichiometry alone conserves.
        """
        states = self._equations.states.size
        absent = np.zeros(states, bool) if absent is None else np.asarray(absent, bool)
        weights, complete = self._conservation.totals(np.atleast_2d(theta), absent)
        if complete.all() or not self.flows or absent.any():
            return Totals(weights, complete)
        closed = self._closed_groups()
        weights = np.pad(weights, [(0, 0), (0, max(len(closed) - weights.shape[1], 0)), (0, 0)])
        weights[~complete, : len(closed), :states] = closed
        return Totals(weights, complete)

    def scales(self, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
        """A typical size for each state, for each row of parameters `theta` and its start `y0`.

        It is where the state's terms balance those of the others, but no less than its start and
        no more than its bounds and any conserved total allow. So it follows the state's own units,
        and not an inoculum. Where the rates cannot be read, the largest start stands in for a 0.
        """
        states = self._equations.states
        start = np.abs(y0)
        reach = np.maximum(np.abs(states.lower), np.abs(states.upper))
        largest = start.max(axis=1, keepdims=True)
        guess = np.where(largest > 0, largest, np.where(np.isfinite(reach), reach, 1.0))
        found = np.full(y0.shape, np.nan)
        if (terms := self._conservation.terms) is not None:
            found = balanced_sizes(terms, theta, y0)
            weights = self.conserved(theta).weights[..., : states.size]
            for signed in (weights, -weights):
                capping = ((signed == 0) | (signed > 0) & (states.lower >= 0)).all(
                    axis=2, keepdims=True
                )
                totals = capping * (signed @ y0[..., None])
                with np.errstate(all="ignore"):
                    caps = np.where(totals * signed > 0, totals / signed, np.inf)
                found = np.minimum(found, caps.min(axis=1, initial=np.inf))
        scale = np.fmax(found, start)
        scale = np.minimum(np.where(scale > 0, scale, guess), reach)
        return np.where(scale > 0, scale, 1.0)

    def _closed_groups(self) -> np.ndarray:
        """Marks each group of states that flows join, and whose sum no flow changes."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        changes: Any = self.stoichiometry
        groups = connected_components(abs(changes) @ abs(changes).T, directed=False)[1]
        joins = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        closed = np.flatnonzero(abs(joins @ changes).sum(axis=1) == 0)
        return groups == closed[: 0 if self.volumes else None, None]
