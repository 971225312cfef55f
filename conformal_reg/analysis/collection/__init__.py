"""The specimens of a collection: gathered, named and joined to their images."""

from .entry import Entry, ReadOptions
from .gather import Collection, collect

__all__ = ["Collection", "Entry", "ReadOptions", "collect"]
