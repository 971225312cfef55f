"""`track`: growth through a time-lapse, as one path of maps from its first frame."""
