"""A quench from 200 A, for a scan that learns from itself (docs/learning.md)."""

import builtins

from connection_table import make_devices
from labscript import start, stop

# runmanager's globals are builtins. These are the values if it has none.
final_current = getattr(builtins, "final_current", 150.0)  # A
learned_file = getattr(builtins, "learned_file", None)  # None until `fesh learn` has made one

coil = make_devices(learned=learned_file)
start()

t = 0.005
t += coil.minjerk_ramp(t, 0.03, initial=None, final=200)
t += 0.045
coil.step(t, final_current)
t += coil.acquire("quench", t, t + 0.02)
coil.off(t)
stop(t + 0.002)
