"""What each move leads to when the horizon is finite, for a policy that does not read the time.

The margin for the whole horizon is a poor guide: to lower a late peak it may choose an early one,
and as time runs out only the early one counts. Putting off the first breach for as long as possible
is right for every horizon at once. So each node judges its moves by the longest horizon for which
it is viable.
"""

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._moves import Moves, outlook
from epiframe_viability._problem import Problem


class Lookahead:
    """Call it with the margin for a horizon of one move, then of two moves, and so on."""

    def __init__(self, problem: Problem, moves: Moves) -> None:
        self.problem = problem
        self.moves = moves
        self.after = np.empty((*moves.table.shape[1:3], problem.grid.size), np.float32)
        self.judged = np.zeros(problem.grid.size, bool)
        # With no time left the margin is the constraint, unless a control could still change that.
        now = np.where(problem.mixed, problem.span[0], np.fmin(problem.excess, problem.ceiling))
        self.margins = [now]

    def __call__(self, margin: Array) -> None:
        if len(self.margins) == 2:
            self._judge((self.margins[1] <= 0) & (margin > 0))
        self.margins = [self.margins[-1], margin.copy()]

    def finish(self) -> Array:
        """The margin at the end of every move, (controls, disturbances, nodes)."""
        # Nodes beside the kernel are blended with those in it, and must steer as they do.
        self._judge(~self.judged | self.problem.grid.spread(self.margins[1] <= 0))
        return self.after

    def _judge(self, marked: Array) -> None:
        nodes = np.flatnonzero(marked)
        self.after[..., nodes] = outlook(self.problem, self.moves, self.margins[0], nodes)
        self.judged[nodes] = True
