"""Specimens, groups, losses, starts, the solve and its result."""
