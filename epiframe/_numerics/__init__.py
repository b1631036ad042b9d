"""Plain-array numerics shared by the core and the built-in plugins. Private: it may change."""

from epiframe._numerics._compile import compile_loop, cores, map_runs
from epiframe._numerics._disease_free import DiseaseFree, disease_free
from epiframe._numerics._invariants import (
    Slice,
    contents,
    find_slice,
    moving_slice,
    residual,
    sampled_rates,
    sampling_scale,
)
from epiframe._numerics._limits import limits_within
from epiframe._numerics._linear import solve_linear
from epiframe._numerics._memory import require_memory
from epiframe._numerics._newton import ROUND_OFF, Region, newton, whole_region
from epiframe._numerics._next_generation import next_generation, reproduction_numbers, split
from epiframe._numerics._roots import Roots, add_roots, balanced, derivatives, examine, join, merge
from epiframe._numerics._round_off import term_sizes
from epiframe._numerics._search import search
from epiframe._numerics._spectrum import Linear, linear, spectra
from epiframe._numerics._steady import Steady, scatter, state_scale
from epiframe._numerics._transit import check_transit

__all__ = [
    "ROUND_OFF",
    "DiseaseFree",
    "Linear",
    "Region",
    "Roots",
    "Slice",
    "Steady",
    "add_roots",
    "balanced",
    "check_transit",
    "compile_loop",
    "contents",
    "cores",
    "derivatives",
    "disease_free",
    "examine",
    "find_slice",
    "join",
    "limits_within",
    "linear",
    "map_runs",
    "merge",
    "moving_slice",
    "newton",
    "next_generation",
    "reproduction_numbers",
    "require_memory",
    "residual",
    "sampled_rates",
    "sampling_scale",
    "scatter",
    "search",
    "solve_linear",
    "spectra",
    "split",
    "state_scale",
    "term_sizes",
    "whole_region",
]
