"""What a cell knows: of its array, and of each user and its receiver."""
