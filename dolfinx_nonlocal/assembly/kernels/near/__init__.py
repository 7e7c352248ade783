"""Internal: a leaf against the elements near it. Start reading at `driver.py`."""
