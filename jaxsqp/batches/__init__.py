"""Many solves at once: `batch`, and `multistart` on top of it."""
