"""The graphs, shifts and searches from which the codes are built."""
