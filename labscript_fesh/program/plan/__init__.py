"""The second stage: a path that the coil can follow, and the drive for it."""
