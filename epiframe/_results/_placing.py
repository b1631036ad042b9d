"""Places on a grid for the nodes of a graph, by simulated annealing from a fixed seed.

The cost follows Davidson and Harel (ACM Trans. Graph. 15, 1996): long edges, crossings, and edges
that run through a node. Here an edge should also lead to the right, and follow the grid.
"""

import math

import numpy as np

_TRIES = 3
_MOVES_PER_NODE = 300
_MOST_MOVES = 6000
_CROSSING = 4.0
_THROUGH = 25.0
_BACKWARDS = 1.0
_SLANTED = 0.7
_SPREAD = 0.3
# In cells: an edge this near to a node's centre runs through it.
_CLEAR = 0.3
_HOTTEST = 4.0
_COLDEST = 0.05


def places(count: int, edges: list[tuple[int, int]]) -> np.ndarray:
    """The column and the row of each node."""
    columns = min(count, max(5, math.ceil(1.4 * math.sqrt(count))))
    rows = max(3, math.ceil(1.6 * count / columns))
    grid = np.array([(column, row) for row in range(rows) for column in range(columns)], float)
    pairs = np.array(
        list({frozenset(e): e for e in edges[::-1] if e[0] != e[1]}.values()), int
    ).reshape(-1, 2)
    random = np.random.default_rng(0)
    moves = min(_MOVES_PER_NODE * count, _MOST_MOVES)
    order = np.arange(len(grid))
    best = _cost(grid[order[:count]], pairs), order[:count].copy()
    for _ in range(_TRIES if moves < _MOST_MOVES else 1):
        cost = _cost(grid[order[:count]], pairs)
        for heat in np.geomspace(_HOTTEST, _COLDEST, moves):
            swap = [random.integers(count), random.integers(len(grid))]
            order[swap] = order[swap[::-1]]
            other = _cost(grid[order[:count]], pairs)
            if other > cost + heat * random.exponential():
                order[swap] = order[swap[::-1]]
            elif (cost := other) < best[0]:
                best = cost, order[:count].copy()
    found = grid[best[1]]
    return found - found.min(axis=0)


def _cost(points: np.ndarray, pairs: np.ndarray) -> float:
    first = points[pairs[:, 0]]
    along = points[pairs[:, 1]] - first
    lengths = np.hypot(*along.T)[:, None]
    to_nodes = points - first[:, None]
    side = along[:, :1] * to_nodes[..., 1] - along[:, 1:] * to_nodes[..., 0]
    share = (to_nodes @ along[..., None])[..., 0] / lengths**2
    through = (np.abs(side) < _CLEAR * lengths) & (share > 0.01) & (share < 0.99)
    straddles = side[:, pairs[:, 0]] * side[:, pairs[:, 1]] < 0
    return float(
        (lengths**1.5).sum()
        + _CROSSING * (straddles & straddles.T).sum() / 2
        + _THROUGH * through.sum()
        + _BACKWARDS * (1 - np.sign(along[:, 0])).sum() / 2
        + _SLANTED * along.all(axis=1).sum()
        + _SPREAD * (np.ptp(points, axis=0) + points[0] - points.min(axis=0)).sum()
    )
