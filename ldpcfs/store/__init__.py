"""Numbered byte sequences kept in stripes, and the commits that make them durable."""
