"""When a step's code reaches the DAC, and what the DAC's CLR makes of it."""

from gateware_amaranth.interface.converters import OFF_CODE, SPI_FRAME_BITS, loop_latency_cycles

from ..registers import Record, core, record_of

DAC = record_of("late_code late_at")
_latency_cycles = core(loop_latency_cycles)


@core
def write(r: Record, config: Record, sample: Record, wires: Record, code: int) -> None:
    """Gives the wires the frame that ends in this period: with slow SPI, the last step's."""
    at = _latency_cycles(config.adc_divider, config.dac_divider) + sample.feedback_adc.delay
    if sample.feedback_silent:
        at += wires.length // 2 - SPI_FRAME_BITS * config.adc_divider
    late = r.late_code, r.late_at - 1
    r.late_code, r.late_at = code, max(at - wires.length + 1, 0)
    wires.frame_code, wires.frame_at = (code, at) if at < wires.length else late


@core
def lower_clr(wires: Record) -> None:
    """While CLR is low, a frame leaves the DAC at the off code."""
    if wires.clr_wired:
        wires.frame_code = OFF_CODE


@core
def lose_power(wires: Record, now: int) -> None:
    """The FPGA ends no more frames, and the pull-down takes CLR low."""
    if wires.frame_at >= now - wires.start:
        wires.frame_at = -1
    held = wires.frame_code if wires.frame_at >= 0 else wires.dac_code
    if wires.clr_wired and held != OFF_CODE:
        wires.frame_code, wires.frame_at = OFF_CODE, now - wires.start
