"""`study`: the distances, the mean and the modes of a collection."""

from .result import Study as Study  # pickles name it here
