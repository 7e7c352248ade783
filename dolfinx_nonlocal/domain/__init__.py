"""Internal: the mesh, Ω and their geometry."""
