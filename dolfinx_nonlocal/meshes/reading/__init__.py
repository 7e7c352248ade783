"""Internal: mesh files."""
