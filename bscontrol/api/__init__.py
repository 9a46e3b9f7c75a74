"""The REST service: routes, errors, access and the console."""
