"""A whole solve on plain arrays: controls, margin, faces, policy, volume, and the self-check."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import epiframe as ef
from epiframe.numerics import tell
from epiframe_viability import _semi_lagrangian
from epiframe_viability._comparison import Comparison, best_control
from epiframe_viability._controls import FINE_SHORTFALL, NO_SHORTFALL, candidates
from epiframe_viability._edge import EdgeCorrector, evenly
from epiframe_viability._grid import Array
from epiframe_viability._interpolation import interpolate
from epiframe_viability._lookahead import Lookahead
from epiframe_viability._moves import FACE_OFFSET, Moves, make_moves, with_stiffness
from epiframe_viability._path import Outcome
from epiframe_viability._paths import follow
from epiframe_viability._problem import Problem
from epiframe_viability._steering import Steering, least_effort, steer

# More controls are tried until they change no more than this share of the kernel's nodes.
UNCHANGED = 1e-3
# Points in the cells that the edge cuts, which give the volume to about 0.1%.
VOLUME_SAMPLES = 1 << 15
# The self-check: its starts, and its steps' length and error in cells.
CHECKS = 512
CHECK_STRIDE = 0.5
CHECK_TOLERANCE = 1e-3
# If more than this share of the paths from the edge neither settle nor fail, the edge is in doubt.
UNDECIDED = 0.05
# Two schemes may differ on this share of the kernel, beside the nodes at its edge.
MISJUDGED = 0.02


@dataclass
class Kernel:
    """The answer. Arrays run over the nodes; `doubts` says what did not converge."""

    margin: Array
    policy: Array
    volume: float
    safe_share: float
    astray: Array
    fills_constraint: bool
    discounted: Array | None
    doubts: list[str]


@dataclass
class _Part:
    """The answer on the whole grid or on one invariant face."""

    margin: Array
    controls: Array
    moves: Moves | None = None
    doubts: list[str] = field(default_factory=list)
    # Where each move leads, if the margin alone does not say.
    after: Array | None = None


def solve(
    problem: Problem,
    scheme: str,
    discount: float,
    names: Sequence[str],
    afford: Callable[[int], None],
) -> Kernel:
    """Solve by `scheme`. `names` are those of the axes, for messages, and `afford` raises if so
    many values of the controls would not fit in memory.
    """
    problem = with_stiffness(problem)
    (whole, _), *faces = problem.faces()
    contains: Callable[[Array], Array]
    fills = None
    if scheme == "comparison":
        *_, (controls, _) = candidates(whole)
        best = best_control(problem, controls, names)
        steered = len(best) - problem.disturbed
        controls = np.array([[np.r_[problem.idle[:steered], best[steered:]]], [best]])
        exact = Comparison(whole, best)
        fills = exact.holds_everywhere()
        if fills or exact.least > 0:
            tell("all the constraint set is viable" if fills else "the kernel has no interior")
        part = _compare(exact, controls)
        astray = exact.strayed & (part.margin <= 0)
        contains = exact.contains
        steering = _steering(whole, part)
        steering.safest[:] = 1
    else:
        part = _search(whole, scheme, afford)
        steering = _steering(whole, part)
        astray = steering.astray
        if scheme == "weno5":
            part.doubts += _second_opinion(whole, part)
            contains = lambda cells: interpolate(whole.grid, part.margin, cells) <= 0  # noqa: E731
        else:
            contains = _correct(whole, part, steering)

    tell("measuring the kernel")
    volume = whole.grid.volume(part.margin <= 0, contains, VOLUME_SAMPLES)
    policy = least_effort(whole, steering, part.margin)
    margin = part.margin.copy()
    doubts = part.doubts
    for face, nodes in faces:
        if scheme == "comparison":
            on_face = _compare(Comparison(face, best), part.controls)
        else:
            on_face = _sweep(face, scheme, part.controls)
            if scheme == "semi_lagrangian":
                _correct(face, on_face, _steering(face, on_face))
        margin[nodes] = on_face.margin
        doubts += on_face.doubts

    discounted = None
    if discount:
        if scheme == "weno5":
            discounted, converged = _weno(problem, part.controls, discount)
        else:
            moves = make_moves(problem, part.controls, discount)
            discounted, converged = _semi_lagrangian.march(problem, moves, discount)
        doubts += [] if converged else ["the discounted margin was still changing"]
    if fills is None:
        fills = bool((margin[problem.excess <= 0] <= 0).all())
    tell("checking the policy")
    return Kernel(
        margin=margin,
        policy=policy,
        volume=volume,
        safe_share=_safe_share(problem, margin, policy, part.controls[0]),
        astray=astray,
        fills_constraint=fills,
        discounted=discounted,
        doubts=list(dict.fromkeys(doubts)),
    )


def _sweep(problem: Problem, scheme: str, controls: Array) -> _Part:
    tell("following paths")
    moves = make_moves(problem, controls)
    after = None
    if np.isfinite(problem.horizon):
        ahead = Lookahead(problem, moves)
        if scheme == "weno5":
            margin, converged = _weno(problem, controls, watch=ahead)
        else:
            margin, converged = _semi_lagrangian.march(problem, moves, watch=ahead)
        after = ahead.finish()
    elif scheme == "weno5":
        at_most = moves.final_peaks(problem.ceiling)
        margin, converged = _weno(problem, controls, at_most=at_most)
    else:
        margin, converged = _semi_lagrangian.solve(problem, moves)
    doubts = [] if converged else ["the margin was still changing"]
    return _Part(margin, controls, moves, doubts, after)


def _weno(problem: Problem, pairs: Array, *arguments: Any, **options: Any) -> tuple[Array, bool]:
    from epiframe_viability._weno import solve  # It loads Numba, which takes most of a second.

    return solve(problem, pairs[:, 0], *arguments, **options)


def _second_opinion(problem: Problem, part: _Part) -> list[str]:
    """Finite differences blur stiff rates and caps of unlike size, and cannot tell that they do."""
    other = _sweep(problem, "semi_lagrangian", part.controls)
    _correct(problem, other, _steering(problem, other))
    viable = other.margin <= 0
    differs = viable != (part.margin <= 0)
    share = differs.sum() / max(viable.sum(), 1)
    if (differs & ~problem.grid.edge(viable)).sum() <= MISJUDGED * viable.sum():
        return []
    return [
        f"weno5 differs from the default scheme on {share:.0%} of the kernel, as it may with stiff "
        "rates or with caps that are orders of magnitude apart"
    ]


def _search(problem: Problem, scheme: str, afford: Callable[[int], None]) -> _Part:
    """Solve with ever more values of the controls, until the kernel stops changing."""
    part = None
    for controls, shortfall in candidates(problem):
        try:
            afford(controls[..., 0].size)
        except ef.InputError:
            if part is None:
                raise
            break
        before = None
        if part is not None:
            before = part.margin <= 0
            part.moves = None
            part.after = None
        part = _sweep(problem, scheme, controls)
        viable = part.margin <= 0
        same = before is not None and (viable != before).sum() <= UNCHANGED * viable.sum()
        if (
            shortfall <= NO_SHORTFALL
            or part.doubts
            or (same and (viable.any() or shortfall <= FINE_SHORTFALL))
        ):
            return part
    assert part is not None
    part.doubts.append(
        f"the kernel was still changing at {len(part.controls)} values of the controls"
    )
    return part


def _compare(exact: Comparison, controls: Array) -> _Part:
    margin = exact.peaks(exact.problem.starts(None, FACE_OFFSET))
    return _Part(margin, controls, None, [] if exact.converged else ["some paths had not settled"])


def _steering(problem: Problem, part: _Part) -> Steering:
    moves = part.moves or make_moves(problem, part.controls)
    after = part.after
    part.moves = part.after = None  # They are the bulk of the memory, and needed no more.
    return steer(problem, part.controls, moves, part.margin, after)


def _correct(problem: Problem, part: _Part, steering: Steering) -> Callable[[Array], Array]:
    corrector = EdgeCorrector(problem, steering.table(steering.safest), part.margin)
    part.margin = corrector.correct()
    if corrector.undecided > UNDECIDED * corrector.followed:
        part.doubts.append("many paths from its edge neither settled nor broke the constraint")
    return corrector.contains


def _safe_share(problem: Problem, margin: Array, policy: Array, held: Array) -> float:
    """The share of viable nodes beside the edge from which the policy keeps the constraint.

    It must do so under the worst disturbance of each node, and under each of the `held` ones.
    """
    grid = problem.grid
    viable = margin <= 0
    if not viable.any():
        return np.nan
    near = viable & grid.edge(viable)
    if not near.any():
        near = margin >= np.quantile(margin, 0.9)
    starts = grid.cells(evenly(np.flatnonzero(near), CHECKS))
    steered = len(policy) - problem.disturbed
    safe = np.ones(starts.shape[1], bool)
    for values in [None, *(held if problem.disturbed else ())]:
        table = policy.astype(np.float32)
        if values is not None:
            table[steered:] = values[steered:, None]
        paths = follow(
            problem,
            starts,
            table,
            stride=CHECK_STRIDE,
            tolerance=CHECK_TOLERANCE,
            duration=problem.horizon,
        )
        # A path that was given up, as when it chatters, must still be with the kernel.
        nearby = interpolate(grid, grid.spread(viable), paths.end) > 0.5
        safe &= (paths.peak <= 0) & (nearby | ~paths.ended(Outcome.UNDECIDED))
    return float(safe.mean())
