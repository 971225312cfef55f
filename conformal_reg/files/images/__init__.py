"""Reading and writing images and displacement fields."""
