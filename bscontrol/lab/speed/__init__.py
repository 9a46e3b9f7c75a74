"""How fast the kernels and the service are."""
