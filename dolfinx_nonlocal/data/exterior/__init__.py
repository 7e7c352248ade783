"""Internal: g on the whole complement of Ω, in the form that the assembler integrates.

The complement is the collar, and beyond the mesh some connected *pieces*: the outside and each
hole. `reading.exterior_data` reads a g that is a formula in these steps.

1. Project g onto P1 on the collar (`clement`).
2. Probe g on each piece (`complement`), at points scattered over tiles that reach out to infinity
   (`tiling`, `filler`).
3. Where a piece's probes agree, keep that constant. The assembler integrates it exactly, over the
   facets that border the piece.
4. Cover each other piece with *samples*: points with a positive weight and a height, which the
   assembler pairs with every cell of Ω (`sampling`).
5. Probe g on the collar too (`collar`), find the cells on which the projection misstates it
   (`resolution`), and replace those by samples.

A g written for a curved boundary may have another value, or none, between a facet and the arc
over it. So no step looks into that *skin* (`outline`).
"""
