"""Erasure codes as pure mathematics: descriptions, the planner, the XOR kernel and analysis."""

__all__: list[str] = []
