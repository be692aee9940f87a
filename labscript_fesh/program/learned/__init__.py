"""Applies what `fesh learn` has found. docs/learning.md explains the method."""
