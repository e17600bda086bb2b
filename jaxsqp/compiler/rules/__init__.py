"""How each primitive becomes scalars and loops. Every file has a table, `RULES`, by the name of the primitive."""
