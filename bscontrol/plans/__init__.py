"""What a cell does with its array, as generators with no I/O."""
