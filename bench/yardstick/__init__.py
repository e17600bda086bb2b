"""What the figures are measured with: the problems, the rule for "solved", and the peer solvers.

Importing a module here changes no JAX setting. An optional package (optiprofiler, CasADi, a peer) is
imported only by the function that needs it.
"""
