"""What the host sets, and what it reads back."""

from enum import IntEnum

from amaranth import signed

from .words import Block, Field

MAGIC = int.from_bytes(b"FESH", "little")
PROTOCOL_VERSION = 3
GATEWARE_VERSION = 3
CHANNEL_COUNTS = (1, 2, 4)


class Board(IntEnum):
    SIMULATED = 0
    ULX3S = 1
    SATURN = 2
    SATURN_LPDDR = 3
    OTHER = 255


#: Words that the program and the record share.
MEMORY_WORDS = {Board.ULX3S: 1 << 23, Board.SATURN: 3 << 14, Board.SATURN_LPDDR: 1 << 24}
#: The program must leave this much for the record.
MIN_RING_WORDS = 1 << 13

# The request for this block and its first two words stay as they are in every protocol version.
IDENTITY = Block(
    Field("magic", 32, "The letters FESH", MAGIC),
    Field("protocol", 16, "The protocol's version", PROTOCOL_VERSION),
    Field("gateware", 16, "The gateware's version", GATEWARE_VERSION),
    Field("board", 8, "A Board"),
    Field("channels", 8, "Coils on this board", 1),
    Field("memory_words", 32, "Words for the program and the record together"),
)

#: Ramp rates are in steps a sample, with this many fractional bits.
RATE_FRACTION = 8

#: The interlocks count currents in coarse steps of 2**8 ADC steps, or 11 mA at 150 A/V.
COARSE_SHIFT = 8

# With a damper across the coil, the current rings backwards after a cut, but never by as much as
# flowed before it. A reversed sensor reads all of the current backwards. So with f the recent peak
# of the forward current, a reading trips if it is below minus `tracking_tolerance`, and also below
# minus f - (f >> RINGING_LOSS_SHIFT). Every `ringing_samples` + 1 steps, f loses
# f >> RINGING_DECAY_SHIFT.
RINGING_LOSS_SHIFT = 3
RINGING_DECAY_SHIFT = 4

# Steps with the gate at its cap and the reading under half the set-point add up, across pulses and
# shots, and trip at `saturation_samples`. Only a sign of life starts them anew: a reading that has
# moved by 2**ALIVE_SHIFT coarse steps. That is 0.36 A at 150 A/V, far above an ADC's noise.
ALIVE_SHIFT = 5

# Each sample, with i the feedback's size in coarse steps, and p = i * i for the coil or
# i * max(full_current - i, 0) for the MOSFETs:
#   heat = max(heat + (p >> HEAT_POWER_SHIFT) - cooling, 0),  which stops rising at 2**HEAT_BITS
# The next sample trips if heat >> HEAT_BUDGET_SHIFT exceeds the budget, and cuts the gate if it
# exceeds budget + (budget >> HEAT_GRACE_SHIFT).
HEAT_GRACE_SHIFT = 4
HEAT_POWER_SHIFT = 10
HEAT_BUDGET_SHIFT = 12
HEAT_BITS = 40

CONFIG = Block(
    Field("period", 13, "Clock cycles to a sample; 1.5 times this is a silent ADC", 6400),
    Field("adc_divider", 6, "Clock cycles to a bit of the ADCs' SPI", 10),
    Field("dac_divider", 6, "Clock cycles to a bit of the DAC's SPI", 10),
    Field("bipolar", 1, "The DAC spans 20 V"),
    Field("invert_feedback", 1, "Invert every bit of the feedback ADC's reading"),
    Field("invert_validation", 1, "The same for the validation ADC"),
    Field("use_validation", 1, "The validation ADC's interlocks apply"),
    Field("use_interlock", 1, "The interlock input must be high"),
    Field("record_setpoint", 1, "Record the set-point in the validation's place"),
    Field("default_rows", 9, "Rows of the default schedule, which starts the gain table", 1),
    Field("setpoint_max", 23, "The highest set-point"),
    Field("gate_min", 20, "The lowest DAC code while on"),
    Field("gate_max", 20, "The highest DAC code"),
    Field("over_current", 15, "Coarse steps: a reading past this, of either sign, trips"),
    Field("tracking_tolerance", 15, "Coarse steps: the error that counts, and the reverse current"),
    Field("tracking_samples", 20, "Samples in which it may count, less those in which it does not"),
    Field("gate_saturated", 20, "From this code up, the gate has no more to give"),
    Field("saturation_samples", 20, "Samples that it may be so, with the current low"),
    Field("disagreement_tolerance", 15, "Coarse steps: the ADCs' difference that counts"),
    Field("disagreement_samples", 20, "Samples in a row that the difference may count"),
    Field("on_samples", 32, "Samples in a row that the coil may be on; the largest is no limit"),
    Field("heartbeat_samples", 22, "Samples without a request, at a wait or on outside a program"),
    Field("current_fall", 31, "The set-point's ramp-down rate, less one"),
    Field("gate_fall", 31, "The gate's ramp-down rate in open loop, less one"),
    Field("full_current", 17, "Coarse steps: supply voltage over resistance"),
    Field("coil_cooling", 22, "Heat that the coil sheds in a sample"),
    Field("coil_budget", 28, "Heat that the coil may hold"),
    Field("mosfet_cooling", 22, "Heat that the MOSFETs shed in a sample"),
    Field("mosfet_budget", 28, "Heat that the MOSFETs may hold"),
    Field("continuous", 23, "The highest set-point that is no on-time"),
    Field("on_grace", 14, "Samples past `on_samples` at which the gate is cut", 750),
    Field("use_reference", 1, "Take time from the 10 MHz input"),
    Field("falling_trigger", 1, "The trigger is a falling edge"),
    Field("mains", 1, "Add the mains table's correction to the set-point"),
    Field("ringing_samples", 6, "Samples between losses of the allowance for ringing, less one"),
)

STATUS = Block(
    Field("feedback", signed(24), "The latest feedback reading"),
    Field("validation", signed(24), "The latest validation reading"),
    Field("value", 23, "The set-point, or the gate's code in open loop"),
    Field("gate", 20, "The code last sent to the DAC"),
    Field("period", 16, "Clock cycles between the last two DRDYs; 0 if the ADC is silent"),
    Field("step", 32, "Loop steps since arming"),
    Field("fault_step", 32, "The step of the latched fault"),
    Field("fault_reading", signed(24), "The reading at that step, from the ADC that it concerns"),
    Field("bad_frames", 16, "Frames dropped since reset; wraps"),
    Field("triggers", 16, "Steps since arming that had an edge on the trigger input; wraps"),
    Field("feedback_delay", 7, "The round trip of that ADC's data, in cycles; 0 if not yet seen"),
    Field("validation_delay", 7, "The same for the validation ADC"),
    Field("reference", 16, "Edges on the reference input in the last 2**16 cycles"),
    Field("line_period", 22, "Clock cycles to a cycle of the mains; 0 without them"),
    Field("validation_period", 16, "As `period`, for the validation ADC"),
    Field("on_samples", 32, "Samples of on-time so far"),
    Field("coil_heat", 29, "Heat that the coil holds, in its budget's unit"),
    Field("mosfet_heat", 29, "The same for the MOSFETs"),
)
