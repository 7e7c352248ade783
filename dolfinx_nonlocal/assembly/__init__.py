"""Internal: from an operator and a space to energies, residuals and matrices."""
