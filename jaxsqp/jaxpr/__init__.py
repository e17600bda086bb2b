"""Reading and editing jaxprs, and the primitives that this package adds to them."""
