"""The specimens of a collection: gathered, named and joined to their images."""

from .gather import Entry as Entry
