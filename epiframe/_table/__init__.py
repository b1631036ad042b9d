"""Surveillance tables, as people save them, read into a Dataset along time."""

from epiframe._table._read import read_table

__all__ = ["read_table"]
