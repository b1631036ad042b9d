"""Plain-array numerics shared by the core and the built-in plugins. Private: it may change."""

from epiframe._numerics._compile import compile_loop, map_runs
from epiframe._numerics._linear import solve_linear
from epiframe._numerics._memory import require_memory

__all__ = ["compile_loop", "map_runs", "require_memory", "solve_linear"]
