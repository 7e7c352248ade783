"""Internal: the mesh with Ω, and the dof maps on it."""
