"""The specimens of a collection: gathered, named, and given their images, scales and columns."""

from .covariates import with_covariates, with_groups_spelt_alike
from .curves import with_common_curves
from .entry import Entry, ReadOptions
from .folders import ImageFolder
from .gather import Collection, collect, same_place
from .ruler import with_ruler
