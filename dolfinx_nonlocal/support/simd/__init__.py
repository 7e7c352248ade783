"""Internal: explicit vector arithmetic for Numba, and the cache of compiled code."""
