"""Tries the planner's steps on a replica of the measured bench, and slows those that overshoot.

The planner's own model is simple, so that it can be inverted. The replica is not inverted, only
run, so it can follow the measurements closely: `network` has what the sweeps show beside the
transistors, `replica` joins that to the static curve and the edges, `dynamics` runs it in the loop,
and `caution` finds how slow each step must be. docs/developers/planner.md has the method.
"""
