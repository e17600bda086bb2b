"""Checks of the native compiler against XLA, and of sparse derivatives against JAX's, which the tests also use."""
