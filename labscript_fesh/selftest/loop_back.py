"""Checks that drive the DAC, with its output on the ADC's input and no coil."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gateware_amaranth.interface.converters import DAC_BITS
from gateware_amaranth.interface.faults import Fault
from gateware_amaranth.interface.frames import Op

from ..coil.gains import Gains
from ..driver import Result
from ..errors import DeviceError
from ..program import CoilSettings, Timeline
from .inputs import sample_rate
from .probe import CLIPPED, Probe
from .report import Failed, NotChecked

# An integrator alone, for a loop of about 50 Hz: stable with a plain wire or the RC filter.
_GAINS = Gains(ki=300)
_AT_ONCE = 1e6  # V/s
#: Volts that the checks keep below, and the small step by which they first try the loop.
_HIGHEST, _FIRST_STEP = 2.2, 0.25
_GAIN_TOLERANCE, _OFFSET_TOLERANCE = 0.03, 0.03
_MOST_GAIN = 1.1
#: The bits below this one fit the ADC's range. This one is 2.5 V, and the last is 5 V.
_TOO_LARGE = DAC_BITS - 2
#: Each bit is toggled about this code: so many cycles after one to settle, of so many seconds.
_BASE, _CYCLES, _CYCLE = 0xC000, 4, 2.048e-3
_METER_VOLTS, _METER_TOLERANCE = 7.6, 0.3
_DAC_CURE = "Check the DAC's SDIN and SCLK wires and their ground; failing that, replace the DAC"
_SILENT_DAC_CURE = "Check its supplies, IOVcc and its four wires, and that its CLR is high"
_BIPOLAR = "the DAC is on its bipolar range, where off is -10 V. Move its link LK9 to B"


class LoopBack:
    """With one ampere to the volt, every "current" here is the ADC's input in volts."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._controller = probe, probe.controller
        self._settings = CoilSettings(
            limits=(0, _HIGHEST),
            amps_per_volt=1,
            gate_limits=(0, _HIGHEST),
            validation=False,
            sample_rate=sample_rate(probe),
        )
        #: Each ADC's reading with the DAC off, and then its response to the first step.
        self._zeros: dict[str, float] = {}
        self._gains: dict[str, float] = {}

    def range_by_meter(self, read_meter: Callable[[], float]) -> str:
        """Before the ADC is connected, and after the DAC's start-up: until then it gives 0 V."""
        # A tenth of a volt at the ADC trips, in case the DAC, or a coil, is connected after all.
        settings = CoilSettings(
            limits=(0, 0.1),
            amps_per_volt=1,
            validation=False,
            max_on_time=600,
            sample_rate=self._settings.sample_rate,
        )
        try:
            self._configure(settings)
            if (off := read_meter()) < -5:
                raise Failed(f"{off:g} V: {_BIPOLAR}")
            if abs(off) > _METER_TOLERANCE:
                raise Failed(f"{off:g} V with the DAC off. Check its reference and its links")
            self._controller.set_gate(_METER_VOLTS)
            high = read_meter()
            self._require_no_trip()
        except DeviceError as error:
            raise Failed(
                "the ADC sees a signal, or has tripped. Disconnect the DAC's output from "
                f"everything, and short the ADC's AINN to AINP. ({error})"
            ) from None
        finally:
            self._controller.off()
        if abs(high) < _METER_TOLERANCE:
            raise Failed(f"the DAC does not respond. {_SILENT_DAC_CURE}")
        if abs(high - _METER_VOLTS) > _METER_TOLERANCE:
            raise Failed(
                f"{high:g} V, where {_METER_VOLTS:g} V was set. Check the DAC's reference. If "
                f"2.5 V or 5 V is missing, bit 18 or 19 is stuck. {_DAC_CURE}"
            )
        return f"{off:g} V when off, and {high:g} V for {_METER_VOLTS:g} V: bits 18 and 19 work"

    def range_by_adc(self) -> str:
        try:
            self._configure(self._settings)
            refusal = None
        except DeviceError as error:
            refusal = error
        self._zeros = self._settled()
        zero = self._zeros["feedback"]
        if abs(zero) > CLIPPED:
            raise Failed(f"the ADC is overloaded: disconnect it now. Most likely {_BIPOLAR}")
        if abs(zero) > _OFFSET_TOLERANCE:
            raise Failed(
                f"the ADC reads {zero:.3f} V with the DAC off. Check the ground wire between "
                f"them, and the DAC's reference. Or a bit is stuck high. {_DAC_CURE}"
            )
        if refusal:
            raise refusal
        return f"off is {zero * 1e3:.3f} mV, so the range starts at 0 V"

    def polarity(self, adc: str) -> str:
        if not self._gains:
            self._controller.set_gate(_FIRST_STEP, _AT_ONCE)
            stepped = self._settled()
            self._controller.off()
            self._gains = {a: (stepped[a] - self._zeros[a]) / _FIRST_STEP for a in stepped}
        gain, other = self._gains[adc], adc == "validation"
        if other and (abs(gain) < 0.1 or not self._probe.status()["validation_alive"]):
            raise NotChecked("it does not see the DAC. Wire it as the feedback ADC is", adc)
        if abs(gain) < 0.1:
            raise Failed(
                "the ADC does not follow the DAC. Check the wire from VOUT_BUF to AINN. Then "
                f"put a meter on the DAC's output. {_SILENT_DAC_CURE}"
            )
        if gain < 0:
            raise Failed("it reads backwards. Swap its inputs: the signal goes to AINN")
        if not other and gain > _MOST_GAIN:
            raise Failed(
                f"the gain is {gain:.2f}, so larger steps would overload the ADC. Check the "
                "references of the DAC and the ADC, and that nothing amplifies between them"
            )
        if other and abs((ratio := gain / self._gains["feedback"]) - 1) > _GAIN_TOLERANCE:
            raise Failed(
                f"it reads {ratio:.3f} times what the feedback ADC does. Check the jumpers and "
                "the reference of both"
            )
        return "it rises with the DAC"

    def bits(self) -> str:
        """Toggles each bit alone. The filter and the gain scale all alike, so neither matters."""
        line, span = Timeline(self._settings, _GAINS), (_CYCLES + 1) * _CYCLE
        line.gate(0, 0, self._volts(_BASE))
        # The first span has no bit, and shows the noise.
        for bit in range(_TOO_LARGE):
            for half in range(2 * (_CYCLES + 1)):
                code = _BASE & ~(1 << bit) | half % 2 << bit
                line.gate((bit + 2) * span + half * _CYCLE / 2, 0, self._volts(code))
        result = self._run(line, (_TOO_LARGE + 2) * span)

        def swing(start: float) -> complex:
            inside = (result.t > start + _CYCLE - 1e-6) & (result.t < start + span - 1e-6)
            volts = result.current[inside] - result.current[inside].mean()
            return complex(np.mean(volts * np.exp(2j * np.pi * result.t[inside] / _CYCLE)))

        sizes = 2.0 ** np.arange(_TOO_LARGE)
        swings = np.array([swing((bit + 2) * span) for bit in range(_TOO_LARGE)]) / sizes
        usual = complex(np.median(swings[8:].real), np.median(swings[8:].imag))
        weights = (swings / usual).real
        quiet = result.current[(result.t > span + _CYCLE) & (result.t < 2 * span - 1e-6)]
        doubts = 4 * quiet.std() / np.sqrt(2 * len(quiet)) / abs(usual) / sizes
        wrong = abs(weights - 1) > np.maximum(doubts, 0.4)
        found = [f"bit {b} has {abs(weights[b]):.0%} of its weight" for b in np.flatnonzero(wrong)]
        if not self._reaches_full_scale():
            found.append(f"bit {_TOO_LARGE} does not reach 2.5 V")
        if found:
            raise Failed(f"{'; '.join(found)}. {_DAC_CURE}")
        if unclear := int((doubts > 0.6).sum()):
            raise Failed(f"the lowest {unclear} bits are lost in noise. Check the grounds")
        return f"each of bits 0 to {_TOO_LARGE} has its weight"

    def gain(self) -> str:
        line, dwell = Timeline(self._settings, _GAINS), 0.01
        asked = np.array([0.25, 0.5, 1.0, 1.5, 2.0])
        for step, volts in enumerate(asked):
            line.gate(step * dwell, 0, volts)
        result = self._run(line, len(asked) * dwell)
        steps = result.t / dwell
        read = [result.current[abs(steps - n - 0.85) < 0.1].mean() for n in range(len(asked))]
        gain, offset = np.polyfit(asked, read, 1)
        found = f"gain {gain:.4f}, offset {offset * 1e3:.2f} mV"
        if abs(gain - 1) > _GAIN_TOLERANCE or abs(offset) > _OFFSET_TOLERANCE:
            raise Failed(
                f"{found}, where 1 and 0 are right. Take the output from VOUT_BUF, and check the "
                "references of the DAC and the ADC"
            )
        return found

    def closed_loop(self) -> str:
        line = Timeline(self._settings, _GAINS)
        line.current(0, 0.01, lambda t: 100 * t)
        result = self._run(line, 0.08)
        error = (result.current - 1)[(result.t > 0.055) & (result.t < 0.079)]
        found = f"holds 1 V to {error.mean() * 1e6:.1f} uV, with {error.std() * 1e6:.1f} uV rms"
        if abs(error.mean()) > 20e-6 or error.std() > 100e-6:
            raise Failed(f"{found}, which is too noisy. Check the grounds, and shorten the cables")
        return found

    def clr(self) -> str:
        """The gateware lets the line float, as a dead FPGA does, but goes on sending 0.25 V."""
        self._configure(self._settings)
        try:
            self._controller.set_gate(_FIRST_STEP, _AT_ONCE)
            self._probe.let_go_of_clr()
            left = self._settled()["feedback"] - self._zeros["feedback"]
            self._require_no_trip()
        finally:
            self._controller.off()
        if abs(left) > _OFFSET_TOLERANCE:
            raise NotChecked(
                f"the DAC kept {left:.2f} V, so THE COIL STAYS ON IF THE FPGA LOSES ITS POWER. "
                "Wire `dac_clr` to the DAC's CLR, with 2.2 kOhm to ground there and no link "
                "that ties it high",
                "clr",
            )
        return "the DAC turns off when the FPGA lets go of its CLR"

    def trigger(self) -> str:
        """`waiting` rises on arming, so with the jumper the board triggers itself."""
        self._controller.clear()
        self._controller.upload(Timeline(self._settings, _GAINS).compile(0.002))
        self._controller.arm()
        (result,) = self._controller.finish_each(timeout=0.03).values()
        if not len(result.trigger_offsets):
            raise NotChecked("no edge came. Fit a jumper from `waiting` to `trigger`", "jumpers")
        result.check()
        return "an edge started a shot"

    def switch(self) -> str:
        self._configure(self._settings)
        before = self._probe.status(Op.PAUSE)["interlock_closed"]
        self._controller.set_gate(0)
        during = self._probe.status(Op.PAUSE)["interlock_closed"]
        self._controller.off()
        if before or not during or self._probe.status(Op.PAUSE)["interlock_closed"]:
            raise NotChecked(
                f"the interlock input stays {'high' if during else 'low'}. Fit a jumper to it "
                "from `switch`, in place of its contact; if one is there, the output is stuck",
                "jumpers",
            )
        return "high only while the coil is on, and the interlock input follows it"

    def _configure(self, settings: CoilSettings) -> None:
        self._controller.clear()
        self._controller.configure(settings, _GAINS)

    def _require_no_trip(self) -> None:
        if message := self._controller.status().fault_message:
            raise DeviceError(message)

    def _settled(self) -> dict[str, float]:
        return {adc: float(volts.mean()) for adc, volts in self._probe.readings(1).items()}

    def _volts(self, code: int) -> float:
        return float(self._settings.gate_volts(code))

    def _run(self, line: Timeline, stop: float) -> Result:
        self._controller.clear()
        line.off(stop)
        line.acquire(0, stop)
        return self._controller.run(line.compile(stop + 0.001))

    def _reaches_full_scale(self) -> bool:
        """2.5 V does the ADC no harm, and the over-current trip ends it."""
        volts = self._volts(1 << _TOO_LARGE)
        self._configure(replace(self._settings, gate_limits=(0, volts)))
        with contextlib.suppress(DeviceError):
            self._controller.set_gate(volts, _AT_ONCE)
        status = self._controller.pause()
        self._controller.off()
        self._controller.clear()
        tripped = status.fault in (Fault.OVER_CURRENT, Fault.FEEDBACK_CLIPPED)
        return tripped or status.current > 0.6 * volts * self._gains["feedback"]
