"""A simulated array and the users around it."""
