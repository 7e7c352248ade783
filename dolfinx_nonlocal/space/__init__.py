"""Internal: where a discrete function keeps its values, and which of them are unknown."""
