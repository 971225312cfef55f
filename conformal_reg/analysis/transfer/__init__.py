"""`transfer`: the landmarks of a few templates, placed on other images."""

from .result import Transfer as Transfer  # pickles name it here
