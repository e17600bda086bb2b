"""The dual active-set method, for dense programs."""
