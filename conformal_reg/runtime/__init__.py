"""The PyTorch settings that we run under: threads, autocast and the precision of products."""
