"""Internal: read the load f and the exterior data g."""
