"""Plans for a board whose beams are fixed: they choose among its slots, and design nothing."""
