"""Internal: the assembler of scalar P1 elements, which drives the compiled loops."""
