"""Solve from several starts, and refine the mesh until a simulation agrees with the optimiser."""

import threading
from typing import NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import require_memory, tell
from epiframe_control._collocation import Collocation, Optimum, Scales, points_of
from epiframe_control._problem import Path, Problem
from epiframe_control._symbols import Symbols

# How closely the simulation must agree: as a share of the cost, and of the size of each limit.
_COST_AGREEMENT = 1e-5
_LIMIT_AGREEMENT = 1e-4
_FEWEST_ELEMENTS = 64
_MOST_REFINEMENTS = 6
_MOST_PASTS = 12
# Elements within this factor of the roughest are split.
_ROUGH = 30
# A scale that proves larger than the solution by this factor is replaced.
_MISFIT = 1e3
_BYTES_PER_VARIABLE = 4000
# IPOPT's linear solver keeps its state in globals.
_lock = threading.Lock()


class Answer(NamedTuple):
    """The best policy found. `doubts` says what stands against it."""

    optimum: Optimum
    mesh: np.ndarray
    path: Path
    feasible: bool
    doubts: list[str]
    costs: np.ndarray
    """That which each start led to."""


def search(problem: Problem, starts: int, staged: bool) -> Answer:
    """The past of a `staged` delay has the policy's first values, as it has in `simulate`."""
    with _lock:
        for _ in range(_MOST_PASTS):
            answer = _Search(problem, starts).answer()
            start = problem.start_under(answer.optimum.policy[0]) if staged else problem.start
            if np.allclose(start, problem.start, rtol=_COST_AGREEMENT, atol=0):
                return answer
            problem.start = start
    return answer._replace(
        doubts=[*answer.doubts, "the first controls and the delays' past disagree"]
    )


class _Search:
    def __init__(self, problem: Problem, starts: int) -> None:
        self.problem = problem
        self._afford(problem.times)
        self.symbols = Symbols(problem)
        self.mesh = _first_mesh(problem, problem.jumps() if self.symbols.sizes[2] else np.empty(0))
        self._afford(self.mesh)
        self.policies = _guesses(problem, max(starts, 3))
        self.scales = self._scales([problem.path(guess, self.mesh) for guess in self.policies[:3]])
        self.policies = self.policies[:starts]
        self.tight = False

    def _afford(self, mesh: np.ndarray) -> None:
        needed = 3.0 * len(mesh) * len(self.problem.start) * _BYTES_PER_VARIABLE
        require_memory(needed, f"Control on {len(mesh) - 1:,} intervals", "Give fewer times.")

    def _scales(self, paths: list[Path]) -> Scales:
        problem = self.problem
        states = _largest([np.abs(path.states).max(axis=0) for path in paths], 0)
        if not states.all():
            typical = problem.system.structure.scales(problem.theta[None], problem.start[None])[0]
            states = np.where(states > 0, states, typical)
        costs = [path.gross for path in paths if 0 < path.gross < np.inf]
        # A limit's size is its constant term, or failing that the range of its values.
        nothing = problem.times[:1], 0 * problem.start[None], 0 * problem.lower[None]
        constant = problem.evaluate(*nothing)[0, problem.constraints]
        sizes = np.abs(np.r_[problem.limits if len(problem.limits) else constant, problem.allowed])
        reach = [np.r_[np.abs(path.excess).max(axis=0), np.abs(path.spent)] for path in paths]
        limits = np.where((sizes > 0) & (sizes < np.inf), sizes, _largest(reach, 1))
        return Scales(states, float(np.median(costs)) if costs else 1.0, limits)

    def answer(self) -> Answer:
        problem = self.problem
        guesses = [(policy, self._states(policy, self.mesh)) for policy in self.policies]
        programme = Collocation(problem, self.symbols, self.mesh, self.scales, False)
        found = []
        for k, guess in enumerate(guesses, 1):
            tell(f"start {k} of {len(guesses)}")
            found.append(self._solve(programme, *guess))
            if "infeasible" in found[-1].failure:
                break  # Proving that takes long, and the elastic programme tries every start.
        if all(one.failure for one in found) or len(found) < len(guesses):
            tell("looking for a policy within the limits")
            elastic = Collocation(problem, self.symbols, self.mesh, self.scales, True)
            nearest = [self._solve(elastic, *guess) for guess in guesses]
            found += [one._replace(failure="infeasible") for one in nearest[len(found) :]]
            for k, one in enumerate(nearest):
                if found[k].failure and one.excess <= _LIMIT_AGREEMENT:
                    found[k] = self._solve(programme, one.policy, one.states)
            if all(one.failure for one in found):
                best = min(nearest, key=lambda one: (bool(one.failure), one.excess))
                return self._refined(elastic, best, np.full(len(guesses), np.nan))
        costs = np.array([np.nan if one.failure else one.cost for one in found])
        return self._refined(programme, found[np.nanargmin(costs)], costs)

    def _states(self, policy: np.ndarray, mesh: np.ndarray) -> np.ndarray:
        states = self.problem.states(policy, points_of(mesh))
        return np.where(np.isfinite(states), states, self.problem.start)

    def _solve(self, programme: Collocation, policy: np.ndarray, states: np.ndarray) -> Optimum:
        """Tight bounds distort the states that are small, so they come in when needed."""
        found = programme.solve(policy, states, self.tight)
        declared = self.problem.system.states
        outside = np.maximum(declared.lower - found.states, found.states - declared.upper)
        strays = (outside > _LIMIT_AGREEMENT * programme.scales.states).any()
        if self.tight or not (strays or (found.failure and "infeasible" not in found.failure)):
            return found
        self.tight = strays and not found.failure
        return programme.solve(policy, states, True)

    def _refined(self, programme: Collocation, found: Optimum, costs: np.ndarray) -> Answer:
        problem = self.problem
        for turn in range(_MOST_REFINEMENTS + 1):
            mesh, scales = programme.mesh, programme.scales
            path = problem.path(found.policy, mesh)
            allowed = found.excess + _LIMIT_AGREEMENT
            broken = ~(problem.overshoot(path) / scales.limits <= allowed)
            gap = abs(path.cost - found.cost)
            differs = not np.isfinite(gap) or gap > _COST_AGREEMENT * max(
                path.gross, 1e-3 * self.scales.cost
            )
            fitting = self._rescaled(scales, found, path)
            if turn == _MOST_REFINEMENTS or not (differs or broken.any() or fitting is not scales):
                break
            count = path.excess.shape[1]
            split = (path.excess / scales.limits[:count] > allowed).any(axis=1)
            if split[0] and (self._at_start(found) / scales.limits[:count] > allowed).any():
                break
            if differs or broken[count:].any() or (broken.any() and turn):
                rough = programme.roughness(found)
                split |= rough >= rough.max() / _ROUGH
            finer = np.union1d(mesh, (mesh[:-1] + np.diff(mesh) / 2)[split])
            self._afford(finer)
            tell(f"refining to {len(finer) - 1} elements")
            states = np.transpose(
                [np.interp(points_of(finer), points_of(mesh), x) for x in found.states.T]
            )
            following = Collocation(problem, self.symbols, finer, fitting, programme.elastic)
            better = self._solve(following, found.policy, states)
            if better.failure:
                better = self._solve(following, found.policy, self._states(found.policy, finer))
            if "infeasible" in better.failure:
                following = Collocation(problem, self.symbols, finer, fitting, True)
                better = self._solve(following, found.policy, states)
            if better.failure:
                break
            programme, found = following, better

        sizes = programme.scales.limits
        if found.failure and not np.isfinite(path.cost):
            raise ef.ComputeError(
                f"No policy was found ({found.failure}). Check that the model can be simulated, "
                "and that the cost is finite, within the bounds of the controls."
            )
        feasible = bool((problem.overshoot(path) / sizes <= _LIMIT_AGREEMENT).all())
        hopeless = (self._at_start(found) > _LIMIT_AGREEMENT * sizes[: path.excess.shape[1]]).any()
        doubts = {
            f"IPOPT ended with {found.failure}": bool(found.failure),
            "IPOPT kept the limits, but could not minimise the cost": programme.elastic
            and feasible,
            f"the optimiser expected a cost of {found.cost:.6g}, and the simulation gave "
            f"{path.cost:.6g}": differs and not programme.elastic,
            "the simulation breaks a limit that the optimiser kept": broken.any() and not hopeless,
            "a rate or the cost jumps with a state or a control, which the optimiser cannot "
            "foresee; write a smooth step in its place": programme.switches(found),
        }
        return Answer(
            found, mesh, path, feasible, [d for d, holds in doubts.items() if holds], costs
        )

    def _at_start(self, found: Optimum) -> np.ndarray:
        problem = self.problem
        first = problem.evaluate(problem.times[:1], problem.start[None], found.policy[:1])
        return first[0, problem.constraints]

    def _rescaled(self, scales: Scales, found: Optimum, path: Path) -> Scales:
        """New scales if a guess that ran away, or cost far too much, has spoilt the old ones."""
        sizes = np.abs(found.states).max(axis=0)
        states = (sizes * _MISFIT < scales.states) & (self.problem.start != 0)
        cost = 0 < path.gross * _MISFIT < scales.cost and scales is self.scales
        if not cost and not states.any():
            return scales
        return scales._replace(
            states=np.where(states, sizes, scales.states), cost=path.gross if cost else scales.cost
        )


def _largest(rows: list[np.ndarray], otherwise: float) -> np.ndarray:
    found = np.nan_to_num(rows, nan=0, posinf=0).max(axis=0)
    return np.where(found > 0, found, otherwise)


def _first_mesh(problem: Problem, jumps: np.ndarray) -> np.ndarray:
    """The user's times, the `jumps`, and enough between them."""
    times = problem.times
    span = times[-1] - times[0]
    jumps = np.unique(jumps[(jumps > times[0]) & (jumps < times[-1])])
    after = np.searchsorted(times, jumps)
    apart = np.minimum(times[after] - jumps, jumps - times[after - 1]) > 1e-10 * span
    mesh = np.union1d(times, jumps[apart])
    parts = np.ceil(np.diff(mesh) / span * _FEWEST_ELEMENTS - 1e-9).clip(1).astype(int)
    pieces = (
        np.linspace(*ends, endpoint=False) for ends in zip(mesh, mesh[1:], parts, strict=False)
    )
    return np.concatenate([*pieces, mesh[-1:]]) if parts.max() > 1 else mesh


def _guesses(problem: Problem, count: int) -> list[np.ndarray]:
    """Controls held in the middle and near each end of their range, and then random ones."""
    shape = len(problem.times) - 1, len(problem.lower)
    steps = np.arange(shape[0]) * 4 // shape[0]
    random = np.random.default_rng(0).random((count - 3, 4, shape[1]))[:, steps]
    shares = [*(np.full(shape, share) for share in (0.5, 0.02, 0.98)), *random]
    return [problem.lower + share * (problem.upper - problem.lower) for share in shares]
