"""Internal: the one Newton iteration, with its start, its damping and its end."""
