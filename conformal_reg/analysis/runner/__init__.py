"""Doing a job for each specimen of a collection: on workers, with saved results and failures."""
