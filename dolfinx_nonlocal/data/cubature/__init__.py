"""Internal: adaptive cubature for functions that may jump."""
