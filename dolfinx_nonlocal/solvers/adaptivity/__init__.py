"""Accuracy on request: solve, estimate, mark and refine, until the estimate is small enough."""
