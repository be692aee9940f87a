"""One shot, from its arming to its results."""
