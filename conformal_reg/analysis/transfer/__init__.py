"""`transfer`: the landmarks of a few templates, placed on other images."""

from .run import Transfer as Transfer
