"""The dense part of a sparse LDL' factorisation: columns with the same rows, taken together as supernodes."""
