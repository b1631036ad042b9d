"""Small JAX programs as machine code, by way of LLVM. `_compile` is the only user."""
