"""The parts of the BLACS tab. They may import Qt."""
