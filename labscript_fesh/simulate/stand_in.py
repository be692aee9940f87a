"""The virtual rig, set up to stand in for the bench that a shot was written for."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from gateware_amaranth.interface.records import Kind
from gateware_amaranth.interface.registers import CHANNEL_COUNTS

from ..coil.gains import as_schedule, model_of
from ..coil.mosfets import CoilModel
from ..driver import Result
from ..program import Program
from ..program.wire.playback import Playback
from ..script.coil_script import CoilScript
from ..script.lines import SwitchLine
from ..shot_file import CoilDescription
from ..virtual.options import SCHEME, Options
from ..virtual.plant.dynamics import FULL_GATE
from ..virtual.plant.parameters import PARAMETERS
from ..virtual.rig import Rig
from ..virtual.truth import Window
from .heat import UNKNOWN, Circuit, Heat, described_circuit
from .report import Array

#: Seconds of a hold whose true current is kept whole. More would only fill the memory.
_LONG_HOLD = 12.0
#: Amperes that are only leakage.
_NO_CURRENT = 1e-3


class StandIn:
    """`own` is the servo's port, and `given` the user's rig. What a URL says always stands."""

    def __init__(self, own: str, given: str | None, coils: Mapping[int, CoilDescription]) -> None:
        self._real = not own.lower().startswith(SCHEME)
        self._as_tuned = self._real and given is None
        self._coils = coils
        self.port = given or (f"{SCHEME}coil" if self._real else own)
        self._options = options = Options.from_url(self.port)
        cancels = any(coil.mains or coil.eddy_currents for coil in coils.values())
        self._has_field = bool(cancels or options.mains or options.eddy_currents)

    def url(self, folder: Path) -> str:
        """`folder` takes the files that the URL names."""
        coils, options = self._coils, self._options
        wanted: dict[str, Any] = {
            # The result must not depend on how busy this computer is.
            "pace": "stepped",
            "sample_rate": coils[min(coils)].settings.sample_rate,
            "coils": next(count for count in CHANNEL_COUNTS if count > max(coils)),
        }
        cancelling = next((coil for coil in coils.values() if coil.mains), None)
        mains = cancelling.mains if cancelling else None
        if mains or options.mains:
            wanted["line"] = (mains and mains.line_frequency) or 50
        if cancelling and mains and self._as_tuned:
            calibration = cancelling.calibration
            if calibration is not None:
                mains = mains.converted("G", calibration.gauss_per_amp)
            mains.save(wanted.setdefault("mains", folder / "mains.csv"))
        if self._real:
            tables = {n: _plant(options.kind, coil, self._as_tuned) for n, coil in coils.items()}
            wanted["plant"] = folder / "plant.toml"
            (folder / "plant.toml").write_text(_toml(tables), encoding="utf-8")
        rig, _, query = self.port.strip().partition("?")
        named = {item.partition("=")[0].strip().lower() for item in query.split("&")}
        added = [f"{key}={quote(str(value))}" for key, value in wanted.items() if key not in named]
        return f"{rig}?{'&'.join([query, *added])}"

    def rewired(self, program: Program) -> Program:
        """The rig's sensors are the right way round, whichever way the lab's are."""
        if not self._real:
            return program
        settings = replace(program.settings, polarity=1, validation_polarity=1)
        return replace(program, settings=settings)

    def attach(
        self, rig: Rig, scripts: Mapping[int, CoilScript], programs: Mapping[int, Program]
    ) -> None:
        """Have the rig work each coil's series switches, and keep the true currents."""
        rig.watch(None if self._has_field else _eventful(programs.values()))
        for channel, script in scripts.items():
            if script.series_switches and channel < len(rig.plants):
                rig.switch_at(channel, _switchings(script.series_switches, programs[channel]))

    def heat(self, rig: Rig, channel: int, program: Program, result: Result) -> list[str]:
        """In words. The volts are the rig's only if the user chose that rig's coil."""
        truth, options = rig.truth(channel), self._options
        if options.kind == "rc" or len(truth.t) < 3 or not (truth.current > _NO_CURRENT).any():
            return []
        circuit = described_circuit(self._coils[channel])
        if options.kind == "coil" and (
            not self._real or options.plant or options.supply is not None
        ):
            plant = rig.plants[channel].parameters[0]
            circuit = Circuit(*(float(plant[name]) for name in Circuit._fields))
        return [UNKNOWN] if circuit is None else [*Heat.of(truth, circuit, program, result).lines()]

    def field_amps(self, rig: Rig, channel: int, program: Program, result: Result) -> Array | None:
        """For each row, the steady current that would give the field which the atoms then saw."""
        if not self._has_field:
            return None
        truth, coil = rig.truth(channel), self._coils[channel]
        if len(truth.t) < 2:
            return np.full(len(result.t), np.nan)
        amps = truth.current
        if coil.eddy_currents and self._as_tuned:
            amps = coil.eddy_currents.seen(truth.time, amps, held=False)
        # With no calibration, a field in gauss cannot be set against the current.
        per_amp = coil.calibration.gauss_per_amp if coil.calibration else 1e12
        amps = rig.ambient.field(truth.time, amps, per_amp) / per_amp

        starts = np.array(program.section_starts)
        triggers = (truth.time - truth.t)[np.unique(truth.section, return_index=True)[1]]
        section = np.clip(np.searchsorted(starts, result.t) - 1, 0, len(triggers) - 1)
        middles = triggers[section] + result.t - starts[section]
        # Each row is a mean over its samples. The first value comes off to keep the sum exact.
        period = np.diff(truth.time).mean()
        ends = np.append(truth.time - period / 2, truth.time[-1] + period / 2)
        sums = np.append(0, np.cumsum((amps - amps[0]) * np.diff(ends)))
        half = period / 2 * (1 if result.counts is None else result.counts)
        first, last = (np.clip(middles + side, ends[0], ends[-1]) for side in (-half, half))
        with np.errstate(invalid="ignore"):
            means = (np.interp(last, ends, sums) - np.interp(first, ends, sums)) / (last - first)
        return amps[0] + np.where(last > first, means, amps[-1] - amps[0])


def _eventful(programs: Iterable[Program]) -> list[Window]:
    """All of a shot, but of a stretch in which nothing changes for long only a moment a second."""
    changes: dict[int, list[Array]] = defaultdict(list)
    for program in programs:
        for number, section in enumerate(Playback(program).sections):
            edges = section.edges * program.settings.sample_period
            holds = np.array([segment.kind == Kind.HOLD for segment in section.segments])
            changes[number].append(
                np.column_stack([edges[:-1], np.where(holds, edges[:-1], edges[1:])])
            )
            changes[number].append(np.array([[edges[-1], np.inf]]))
    windows = []
    for number, parts in changes.items():
        start = reached = 0.0
        for first, last in sorted(np.concatenate(parts).tolist()):
            if first > reached + _LONG_HOLD:
                windows.append((number, start, reached + _LONG_HOLD))
                windows += [(number, t, t) for t in np.arange(reached + _LONG_HOLD, first).tolist()]
                start = first
            reached = max(reached, last)
        windows.append((number, start, np.inf))
    return windows


def _switchings(lines: Sequence[SwitchLine], program: Program) -> list[tuple[int, float, bool]]:
    """The worst case for the servo: the circuit opens at once, and takes its time to close."""
    starts, delay = program.section_starts, program.settings.switching_time
    changes = sorted(
        ((t, n, high) for n, line in enumerate(lines) for t, high in line.changes()),
        key=lambda change: change[0],
    )
    levels, events = [True] * len(lines), []
    for t, n, high in changes:
        was_closed, levels[n] = all(levels), high
        if all(levels) and not was_closed:
            events.append((t + delay, True))
        elif was_closed and not high:
            events = [*(event for event in events if event[0] < t), (t, False)]
    if program.start_current:
        # It has been closed since the last shot.
        events = [(t, closed) for t, closed in events if t > starts[0] or closed]
    sections = [max(int(np.searchsorted(starts, t, "right")) - 1, 0) for t, _ in events]
    return [
        (section, max(t - starts[section], 0), closed)
        for section, (t, closed) in zip(sections, events, strict=True)
    ]


def _plant(kind: str, coil: CoilDescription, tuned: bool) -> dict[str, float]:
    """The coil as the connection table describes it and, if `tuned`, as it was measured."""
    settings = coil.settings
    values: dict[str, float | None] = {"dac_min": settings.dac_range[0]}
    if kind == "coil":
        values["amps_per_volt"] = settings.amps_per_volt
        values["supply"], values["resistance"] = settings.supply_voltage, settings.coil_resistance
        if tuned and (model := model_of(as_schedule(coil.gains))):
            values |= _measured(model)
    return {name: value for name, value in values.items() if value is not None}


def _measured(model: CoilModel) -> dict[str, float]:
    """The plant's parameters for a model. docs/plants.md defines them, by a data sheet's terms."""
    known = PARAMETERS["coil"]
    mosfets = known["mosfets"].default
    values = {
        "supply": model.supply,
        "resistance": model.resistance + 1 / (2 * model.square_law * (FULL_GATE - model.threshold)),
        "inductance": model.inductance,
        "threshold": model.threshold,
        "transconductance": 2 * math.sqrt(100 * model.square_law / mosfets),
        "subthreshold_swing": model.softness * math.log(10) / 2,
        "channel_modulation": model.modulation,
        "clamp_voltage": model.clamp_voltage,
        "clamp_resistance": model.clamp_resistance * mosfets,
    }
    return {
        name: float(np.clip(value, known[name].lowest, known[name].highest))
        for name, value in values.items()
    }


def _toml(tables: Mapping[int, Mapping[str, float]]) -> str:
    lines = []
    for channel, values in tables.items():
        lines += [f"[ch{channel}]", *(f"{name} = {value!r}" for name, value in values.items())]
    return "\n".join(lines)
