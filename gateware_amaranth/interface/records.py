"""The two tables in FPGA memory: the program and the gain table."""

from enum import IntEnum

from .words import Block, Field, Word


class Drive(IntEnum):
    """What a segment's values are."""

    OFF = 0  # nothing: the gate has the off code
    CURRENT = 1  # set-points in ADC steps, closed loop
    GATE = 2  # DAC codes, open loop


class Kind(IntEnum):
    """A record's kind. Blank memory, all zeros or all ones, is no valid record."""

    HOLD = 1  # one value word, for `count` samples
    POLYNOMIAL = 2  # a step word, then `degree` + 1 coefficients, the highest power first
    RAW = 3  # `count` value words, a sample each
    WAIT = 4  # one value word, held until a trigger; takes no sample if one is pending
    GAINS = 5  # kp, ki and kd words, in place of the schedule's; takes no sample
    SCHEDULE = 6  # one ROWS word; also ends a GAINS record's effect; takes no sample
    END = 7  # with drive OFF, ramps down if the coil is on; otherwise holds the last value
    TRACK = 8  # `count` pairs: a value word, and DAC steps in place of the slope's feed-forward
    MOVE = 9  # one MOVE word, which holds until the next; takes no sample
    AVERAGE = 10  # one word: the samples to a block of sums, or 0 for none; takes no sample


HEADER = Word(
    Field("count", 22, "Samples, at least 1, for HOLD, POLYNOMIAL, RAW and TRACK"),
    Field("degree", 3, "Of a POLYNOMIAL, 1 (a linear ramp) to 5"),
    Field("drive", 2, "A Drive"),
    Field("record", 1, "Record these samples"),
    Field("kind", 4, "A Kind"),
)
MAX_COUNT = HEADER.largest("count")
MAX_DEGREE = 5

# Sample n of a polynomial, in signed 32-bit arithmetic that wraps, with shifts that round down:
#   x = n * step - 2**23, a signed 24-bit fraction in [-1, 1)
#   a = coefficients[0];  then for each further c:  a = ((a * x) >> 23) + c
#   value = a >> COEFFICIENT_FRACTION
# Value words are signed integers. Every value then saturates: to 0..setpoint_max for a current,
# and to gate_min..gate_max for a gate. Only POLYNOMIAL and RAW samples get the slope's
# feed-forward, so a step to a HOLD gives no kick. A TRACK's second word has TRIM_BITS signed bits.
TRIM_BITS = 21
X_BITS = 24
COEFFICIENT_FRACTION = 6

# A program follows the board's time, from the trigger's edge. With c(k) the clock's count at loop
# step k, step 0 the one that took the trigger, and `head_start` the cycles from the edge to c(0),
# step k + 1 plays the position (c(k) - c(0) + head_start) / period. The head start is at most a
# period, and is 0 for a software trigger and for one that came before its wait was reached.
# Between two samples of one drive it plays the straight line that joins them, to PACE_BITS bits;
# otherwise the later. The `fresh` of a sample that is passed over goes to the step that passes it.
PACE_BITS = 12
PACE_GUARD_BITS = 3

GAIN_ROWS = 256
ROWS = Word(
    Field("first", 8, "The schedule's first row in the gain table"),
    Field("count", 9, "Its number of rows, at least 1"),
)

# The paper's Eq. 2, with its shift N fixed. A is an ADC step over a DAC step, in volts.
#   kp = Kp * A * 2**N,   ki = Ki * Ts / 2 * A * 2**N,   kd = Kd / Ts * A * 2**N
#   u += kp * (e - e1) + ki * (e + e1) + kd * (e - 2 * e1 + e2),   u in 2**-N DAC steps
GAIN_FRACTION = 25
SLOPE_FRACTION = 20
#: The feed-forward for a slope saturates here, which is past any gate range.
SLOPE_LIMIT = (1 << 20) - 1

# A set-point r takes the last row whose start is at most r, or else the first. Then
#   f = (max(r - start, 0) * reciprocal >> 16) mod 2**24;   value = v + ((v_next - v) * f >> 24)
RECIPROCAL_FRACTION = 40
BLEND_BITS = 24
MIN_ROW_SPACING = (1 << (RECIPROCAL_FRACTION - 32)) + 1
GAIN_ROW = Block(
    Field("start", 32, "A ROW_START"),
    Field("reciprocal", 32, "2**40 // (next start - start); 0 in a schedule's last row"),
    Field("kp", 32, "Proportional gain"),
    Field("ki", 32, "Half the integral gain for one sample"),
    Field("kd", 32, "Derivative gain"),
    Field("gate", 20, "The DAC code that holds this current; gate_min for no feed-forward"),
    Field("slope", 32, "DAC steps for a set-point that rises an ADC step a sample, times 2**20"),
    Field("ki2", 32, "The second integrator's gain; 0 while a GAINS record applies"),
)
GAIN_TABLE_WORDS = GAIN_ROWS * len(GAIN_ROW)
