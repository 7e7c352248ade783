"""Nonlocal terms inside UFL forms, on one function or several."""
