"""A cell owns one array, and runs its rounds, groups and tracking."""
