"""R0 and equilibria of models with hundreds or thousands of states, by sparse linear algebra.

It takes the regular cases. Any other raises `Irregular`, and is left to the dense methods.
"""
