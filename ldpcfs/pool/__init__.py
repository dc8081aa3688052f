"""An open pool: making one, opening and closing it, and running long jobs on it one at a time."""
