"""Internal: the three storages, their algebra, and preconditioners."""
