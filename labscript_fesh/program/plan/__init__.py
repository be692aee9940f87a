"""The second stage: a path that the coil can follow, and the gate voltages for it.

Start with `planner.py`. docs/developers/planner.md has the equations and a picture of one step.
"""
