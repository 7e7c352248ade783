"""Internal: one pass over all pairs. Start reading at `assembler.py`."""
