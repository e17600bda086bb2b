"""Random .nl files, whole and damaged, for the reader of `jaxsqp.ampl`."""
