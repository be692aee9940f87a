"""What the rig and the solver's process say to each other. Times are the circuit's, in seconds."""

import struct

import numpy as np

MOST_COILS = 4
#: In place of a coil: go back to time 0 and the operating point. It gets no reply.
RESTART = -1
#: The longest time step, and the length of the DAC's edges. Equal lengths put an edge at its true
#: time wherever the steps fall, and 4 µs rounds it just as the ADC's short filters do.
STEP = 4e-6

REQUEST = np.dtype(
    [
        ("number", np.int64),
        ("coil", np.int64),  # whose ADCs read
        ("idle_until", np.float64),  # up to here no DAC moves and nothing is read
        ("until", np.float64),
        ("edge_times", np.float64, (MOST_COILS,)),  # the middle of each DAC's latest edge
        ("edge_volts", np.float64, (MOST_COILS,)),
    ]
)
REPLY = np.dtype(
    [
        ("number", np.int64),  # the request's
        ("means", np.float64, (3,)),  # sense, validation and current, since the coil's last request
        ("current", np.float64),
        ("peak", np.float64),
    ]
)
#: The same two for the rig, which is quicker with these.
REQUEST_STRUCT, REPLY_STRUCT = struct.Struct(f"2q{2 + 2 * MOST_COILS}d"), struct.Struct("q5d")
