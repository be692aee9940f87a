"""The third stage: it refuses a path that would break a limit or trip the controller."""
