"""Internal: eigenpairs, through SLEPc."""
