"""The controller's pins, as logic levels on the wire, seen from the FPGA."""

from amaranth.lib.wiring import In, Out, Signature

UART = Signature({"rx": In(1, init=1), "tx": Out(1, init=1)})

ADC = Signature(
    {
        "drdy": In(1),
        "dout": In(1),
        "cs": Out(1, init=1),
        "sclk": Out(1),
        "din": Out(1),
        "start": Out(1, init=1),
    }
)

DAC = Signature({"sync": Out(1, init=1), "sclk": Out(1, init=1), "sdin": Out(1), "ldac": Out(1)})

LEDS = Signature({"alive": Out(1), "armed": Out(1), "running": Out(1), "tripped": Out(1)})

COIL = Signature(
    {
        "feedback": Out(ADC),
        "validation": Out(ADC),
        "dac": Out(DAC),
        "interlock": In(1),  # high is safe
        "switch": Out(1),  # high from arming, or manual mode, until the coil is off again
    }
)


def board_pins(channels: int) -> Signature:
    return Signature(
        {
            "uart": Out(UART),
            "leds": Out(LEDS),
            "trigger": In(1),
            "waiting": Out(1),  # high while an edge on `trigger` is expected
            "reference": In(1),  # the lab's 10 MHz
            "line": In(1),  # rises once in each cycle of the mains
            "dac_clr": Out(1),  # high while the gateware runs; low gives every DAC the off code
            "coils": Out(COIL).array(channels),
        }
    )
