"""Finding the specimen in one image, and tracing its outline."""
