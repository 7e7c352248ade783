"""Internal: the plan of which pairs are integrated in which way."""
