"""Array primitives, and how a solve is laid on a CPU or a GPU."""
