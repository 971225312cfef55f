"""Images, points and documents on disk, as plain arrays and records."""
