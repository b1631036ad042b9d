"""What is public is promised for good: a name here may never go, and a new one is a decision."""

from importlib import import_module
from importlib.metadata import distribution
from pkgutil import iter_modules

import pytest

PUBLIC = {
    "epiframe": """
        Analysis Batch ComputeError Delay EpiframeError EpiframeWarning Event Flow Format History
        InputError Model Output Param Problem Result Schedule Solution Solver State System
        __version__ analyse hookimpl load model plot read_model read_table sample save simulate
        sweep warn write_model
    """,
    "epiframe.numerics": """
        Balance Expression GammaKernel SparseFactors SparseJacobian Steady Switching Triggers
        as_function beside
        chain_rates compile_loop cores counted explicit_step factorised filtering in_threads
        map_runs next_step_size progress read_bounds read_constraint read_controls recording
        require_few require_memory scatter secants
        solve_linear start_function tell term_sizes unroll unroll_in_time whole_number
    """,
    "epiframe.plotting": "COLOURS elements label lines named sliders style table variables",
    "epiframe.testing": "check_analysis check_model check_solver",
    "epiframe_bifurcation": "bifurcation_curve continuation cycles",
    "epiframe_control": "optimal_control policy",
    "epiframe_delay": "linear_chain",
    "epiframe_inference": "fit fitted forecast posterior sensitivity",
    "epiframe_outbreak": "outbreak",
    "epiframe_stability": """
        PeriodMap SparseStates SteadyStates basins equilibria formulas linearise lyapunov
        phase_plane r0 threshold
    """,
    "epiframe_stochastic": "extinction",
    "epiframe_viability": "policy viability",
}
PLUGINS = [entry.module for entry in distribution("epiframe").entry_points.select(group="epiframe")]


@pytest.mark.parametrize("name", sorted({*PUBLIC, *PLUGINS}))
def test_a_module_exports_these_names_and_no_others(name):
    module = import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC.get(name, "").split())
    assert all(hasattr(module, exported) for exported in module.__all__)
    inside = [found.name for found in iter_modules(getattr(module, "__path__", []))]
    assert {f"{name}.{part}" for part in inside if not part.startswith("_")} <= set(PUBLIC)
