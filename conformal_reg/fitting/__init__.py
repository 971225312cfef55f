"""Families of maps (groups), losses, mismatch terms, and the solver that fits maps to them."""
