"""The parts of the BLACS worker. None imports Qt."""
