"""One specimen: the user's input, its checked and reduced pixels, and regions of its image."""
