"""Internal: matrices and their sums, their PETSc faces, and preconditioners."""
