"""The distributions of a subject's measurements, one to a file."""
