"""Maps of the disc, their action and their geodesics. Knows nothing of pixels."""
