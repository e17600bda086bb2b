"""How a solve, or a batch of them, is laid on a CPU, a GPU or many devices."""
