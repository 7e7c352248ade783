"""Internal: adaptive cubature with positive weights, for functions that may jump.

The region is a union of *tiles*, each the image of a set of parameters, such as a simplex of the
unit cube. A *box* is an axis-parallel part of one tile's parameters.

1. Evaluate the function on a grid of Lobatto nodes in each box (`estimates.estimate`).
2. Where it is rough, search the grid's lines along the roughest axis, the *rays*, for a jump
   (`boxes.find_jumps`). A box with a jump is *cut*: each ray is integrated on both sides of it.
3. Estimate the error along each axis from the decay of the Legendre coefficients
   (`estimates.gauss_errors`).
4. Compare with *probes*, values at scattered points. One far outside the range at the nodes
   reveals a feature between them, and counts as an error too. On cells of the mesh, they are picked
   from many more (`probing`).
5. Halve the worst boxes along their worst axes, and repeat until the tolerance is met or the
   budget is spent (`adaptive.Cubature`).
6. Give each box the smallest Gauss rule that is accurate enough (`Cubature.rule`).
"""
