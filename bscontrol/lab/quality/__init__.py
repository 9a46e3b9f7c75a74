"""How good the beams are, scored on the true channel."""
