"""The last stage: the words that the controller takes, and what those words play."""
