"""The designers that the paper compares itself with."""
