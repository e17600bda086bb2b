"""Benchmarks, run from the repository's root: `python -m bench.sweep` and `python -m bench.speed`."""
