"""Text, settings, tables, arrays and ray tracers' output, however they were saved."""
