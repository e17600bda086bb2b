"""Rows spread over threads, devices and processes."""
