"""One module for each codec. Its `build` returns a `Code`."""
