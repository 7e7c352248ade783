"""Internal: one pair of elements that touch or lie close. Start reading at `deals.py`."""
