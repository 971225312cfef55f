"""Where the specimen is in one image, and its outline."""
