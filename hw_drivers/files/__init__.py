"""Text, settings and tables, however they were saved."""
