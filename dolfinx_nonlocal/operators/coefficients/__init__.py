"""A linear operator's kernel times a user's a(x, y). Start reading at `operator.py`."""
