"""Encoding, decoding and repair of any `Code`: the planners, and the XOR kernel."""
