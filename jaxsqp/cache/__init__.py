"""Keeping the results of slow work on disk, under a digest of all that they depend on. See docs/batches.md."""

from jaxsqp.cache.keys import Key, keep_nothing, key_of, recall

__all__ = ["Key", "keep_nothing", "key_of", "recall"]
