"""Comparing groups, and studies of collections."""
