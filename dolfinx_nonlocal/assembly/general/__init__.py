"""Internal: the Galerkin matrix of an `IntegralOperator`, by NumPy on large batches."""
