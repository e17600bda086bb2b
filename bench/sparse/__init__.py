"""Large sparse problems, against IPOPT and PIQP. Run `python -m bench.sparse --help`."""
