"""From the user's functions to a flat, checked, scaled problem with derivatives."""
