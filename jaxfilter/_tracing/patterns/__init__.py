"""Which entries of a Jacobian can be nonzero, read from the jaxpr of the function."""
