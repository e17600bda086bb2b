"""Rows side by side, for a GPU."""
