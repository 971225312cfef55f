"""`register`, its result, and the result's saved form."""
