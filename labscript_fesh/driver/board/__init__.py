"""A board's channels, with their settings and their memory."""
