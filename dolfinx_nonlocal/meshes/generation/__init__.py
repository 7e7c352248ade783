"""Internal: graded meshes of simple shapes, and collars."""
