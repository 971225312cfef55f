"""Pixel frames, pyramids and warping. Knows nothing of geodesics."""
