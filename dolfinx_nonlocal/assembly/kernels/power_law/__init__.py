"""Internal: rules for a linear operator whose kernel is a power of r, in single precision."""
