"""Image coordinates, pyramids, resampling and pretrained networks. Independent of geodesics."""
