"""`compare`: the simplest kind of map that explains a pair."""

from .result import Comparison as Comparison  # pickles name it here
