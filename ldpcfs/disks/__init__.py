"""Places that hold backing files, and calls to them under a deadline."""
