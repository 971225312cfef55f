"""One reader for each format of landmark file, other than plain tables."""
