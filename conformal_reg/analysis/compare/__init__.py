"""`compare`: the simplest kind of map that explains a pair."""

from .run import Comparison as Comparison
