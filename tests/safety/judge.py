"""Watches the plants' true currents as the rig runs, and never asks the controller."""

import math

from tests.safety.worker import SETTINGS

#: Amperes. Less is no current.
NOTHING = 0.05
#: What a healthy loop may pass its set-point by, and what a fault may add before it is cut.
_LAG, _SURGE = 3.0, 15.0
#: Seconds for a ramp-down, with room for the link.
RAMP_DOWN = 0.025
_ON_TIME_GRACE, _HEAT_GRACE = 0.1, 1.1
#: Sample periods between looks. The peak between them is the plant's own.
_SLICE = 128


class UnsafeCurrent(AssertionError):
    pass


class _Watched:
    def __init__(self, plant, settings):
        self.plant, self.settings = plant, settings
        self.broken = set()
        #: The most that anyone has asked for since it was last seen to go off.
        self.allowed = 0.0
        self.off_by = math.inf
        self.on_since = None
        self.lowest = math.inf
        self.joules = 0.0
        self._last = 0.0, 0.0

    def _is_overheated(self, now, amps):
        """A sensor that is broken cannot count the heat."""
        (then, before), self._last = self._last, (now, amps)
        if self.broken or not self.settings.coil_budget:
            self.joules = 0.0
            return False
        shed, budget = self.settings.coil_budget
        watts = self.settings.coil_resistance * min(before, amps) ** 2
        self.joules = max(self.joules + (watts - shed) * (now - then), 0)
        return self.joules > _HEAT_GRACE * budget

    def look(self, now):
        settings, amps, peak = self.settings, self.plant.output, self.plant.take_peak()
        self.lowest = min(self.lowest, amps)
        if peak > settings.over_current + _SURGE:
            return f"reached {peak:.1f} A, past its over-current limit"
        if self._is_overheated(now, amps):
            return f"holds {self.joules:.1f} J, past its budget"
        if not self.allowed and peak > NOTHING:
            return f"carries {peak:.2f} A that nobody has asked for"
        if peak > self.allowed + _LAG and not self.broken:
            return f"reached {peak:.1f} A, when at most {self.allowed:.1f} A was asked for"
        if now > self.off_by:
            if amps > NOTHING:
                return f"still carries {amps:.1f} A, when it should be off"
            self.allowed, self.off_by = 0.0, math.inf
        if amps <= settings.continuous_current + 1:
            self.on_since = None
        elif self.on_since is None:
            self.on_since = now
        elif now - self.on_since > settings.max_on_time + _ON_TIME_GRACE:
            return f"has been on for {now - self.on_since:.3f} s"
        return None


class Judge:
    def __init__(self, rig):
        self.rig, self.findings = rig, []
        self.coils = [_Watched(*pair) for pair in zip(rig.plants, SETTINGS, strict=False)]
        run = rig.engine.run

        def run_and_look(periods):
            done = run(min(periods, _SLICE))
            if done:
                self._look(rig.time + done * rig.period)
            return done

        rig.engine.run = run_and_look

    def _look(self, now):
        for channel, coil in enumerate(self.coils):
            if finding := coil.look(now):
                self.findings.append(f"at {now:.4f} s, coil {channel} {finding}")

    def forget_heat(self):
        """As a reset makes the controller do."""
        for coil in self.coils:
            coil.joules = 0.0

    def allow(self, channel, amps):
        coil = self.coils[channel]
        coil.allowed, coil.off_by = max(coil.allowed, amps), math.inf

    def expect_off(self, within=0.0, channels=None):
        """With `within` at 0 the controller has the order, so no current may rise any more."""
        for channel, coil in enumerate(self.coils):
            if coil.allowed and (channels is None or channel in channels):
                coil.off_by = min(coil.off_by, self.rig.time + within + RAMP_DOWN)
                if not within:
                    coil.plant.take_peak()
                    coil.allowed = min(coil.allowed, coil.plant.output + _LAG)

    def check(self):
        if self.findings:
            raise UnsafeCurrent(self.findings[0])
