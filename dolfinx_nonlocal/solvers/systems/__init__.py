"""Internal: systems."""
