"""Python numbers as arguments: traced, so that a new value compiles nothing, unless that would change the result."""
