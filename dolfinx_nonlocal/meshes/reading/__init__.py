"""Internal: a user's mesh files and arrays."""
