"""Doing a job for each specimen of a collection: on workers, with saved results and failures."""

from .cache import ResultCache, Values, method_name, set_aside
from .crowds import crowded, cutouts_in, example_of
from .jobs import first_few, for_each
from .neighbours import descriptor_of, global_descriptors, nearest, through_neighbours
from .workers import Workers, working
