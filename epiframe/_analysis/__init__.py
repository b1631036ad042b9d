"""Analysis: the decorator, `over=` for those that take one run, and `plot`."""
