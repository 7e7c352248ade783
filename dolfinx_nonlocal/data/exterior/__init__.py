"""Internal: g on the collar and beyond the mesh, out to infinity."""
