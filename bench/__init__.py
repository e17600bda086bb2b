"""Benchmarks, run from the repository's root: `python -m bench.sweep` and `python -m bench.speed`."""

import os

# No benchmark reads or fills the user's cache. One that wants a cache calls `common.use_compilation_cache`.
os.environ.setdefault("JAXSQP_CACHE", "")
