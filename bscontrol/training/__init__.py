"""Training plans, which choose the probes and the beam, and leave the I/O to their caller."""
