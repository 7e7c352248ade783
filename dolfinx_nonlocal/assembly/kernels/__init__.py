"""Internal: compiled loops, arrays in and arrays out."""
