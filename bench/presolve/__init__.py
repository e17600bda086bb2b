"""Problems as people write them, with kinks and long sums: against CVXPY, and against the same lifted by hand."""
