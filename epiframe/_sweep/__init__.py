"""Sweeps: `over=` in chunks, stored on disk, resumable, on Dask."""
