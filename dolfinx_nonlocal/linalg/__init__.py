"""Internal: sums of matrices, their PETSc faces, and preconditioners."""
