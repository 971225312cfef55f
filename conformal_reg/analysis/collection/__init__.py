"""The specimens of a collection: gathered, named and joined to their images."""

from .entry import Entry, ReadOptions
from .folders import ImageFolder
from .gather import Collection, collect
