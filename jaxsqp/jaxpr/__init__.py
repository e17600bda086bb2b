"""Reading and editing jaxprs: one walker, one table of the primitives, and the primitives that this package adds."""
