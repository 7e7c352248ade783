"""Internal: graded meshes and their collars.

A collar lies between its *wall*, the boundary of the mesh inside it, and its *end*.
The *frame* is the coordinate system in which Ω is centred and reaches from -1 to 1.
"""
