"""What an operator does, and what befalls one. A step that is not possible now returns SKIP."""

SKIP = object()
