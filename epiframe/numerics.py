"""The numerical tools that solvers and analyses share. The built-in plugins use no others."""

from epiframe._errors import recording
from epiframe._model._controls import read_constraint, read_controls
from epiframe._model._formula import as_function
from epiframe._model._model import start_function
from epiframe._model._steady import Steady
from epiframe._numerics._arguments import read_bounds, require_few, whole_number
from epiframe._numerics._balance import Balance
from epiframe._numerics._chains import GammaKernel, chain_rates
from epiframe._numerics._compile import compile_loop, map_runs
from epiframe._numerics._expression import Expression
from epiframe._numerics._linear import factorised, solve_linear
from epiframe._numerics._memory import require_memory
from epiframe._numerics._round_off import term_sizes
from epiframe._numerics._runge_kutta import explicit_step, next_step_size
from epiframe._numerics._scatter import scatter
from epiframe._numerics._secant import secants
from epiframe._numerics._sparse import SparseFactors, SparseJacobian
from epiframe._numerics._switch_times import beside
from epiframe._numerics._switching import Switching
from epiframe._numerics._threads import cores, in_threads
from epiframe._numerics._unroll import unroll, unroll_in_time
from epiframe._process import filtering
from epiframe._progress import counted, progress, tell
from epiframe._solver._triggers import Triggers

__all__ = [
    "Balance",
    "Expression",
    "GammaKernel",
    "SparseFactors",
    "SparseJacobian",
    "Steady",
    "Switching",
    "Triggers",
    "as_function",
    "beside",
    "chain_rates",
    "compile_loop",
    "cores",
    "counted",
    "explicit_step",
    "factorised",
    "filtering",
    "in_threads",
    "map_runs",
    "next_step_size",
    "progress",
    "read_bounds",
    "read_constraint",
    "read_controls",
    "recording",
    "require_few",
    "require_memory",
    "scatter",
    "secants",
    "solve_linear",
    "start_function",
    "tell",
    "term_sizes",
    "unroll",
    "unroll_in_time",
    "whole_number",
]
