"""The methods as plans: which beams to probe next, and which to serve. No I/O."""
