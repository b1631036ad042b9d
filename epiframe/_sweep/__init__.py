"""Sweeps: `over=` for jobs too big for memory or one machine, in chunks that are kept on disk."""

from epiframe._sweep._assemble import open_store
from epiframe._sweep._sweep import sweep

__all__ = ["open_store", "sweep"]
