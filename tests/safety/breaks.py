"""The breaks of the safety code for `make mutants`, each with the test that must notice it."""

from tests.safety.mutant import breaks_in

_TRIP = "safety/test_cores.py::test_an_interlock_trips_on_its_step"
_ORDER = "safety/test_cores.py::test_the_supervisor_obeys_only_what_is_safe"
_PROOF = "gateware/test_proofs.py::test_"
_LIMIT = "safety/test_limits.py::test_"
_DEAD = "safety/test_dead_sensor.py::test_"
_KEPT = "gateware/test_protection.py::test_"
_EVENTS = "driver/test_order_of_events.py::test_"
_MACHINE = "safety/test_machine.py"
_GATEWARE, _TWIN = "gateware_amaranth/channel", "labscript_fesh/virtual/twin/channel"

# A table reads best with a row to each break.
# fmt: off
MUTANTS = [
    *breaks_in(
        f"{_GATEWARE}/interlocks.py",
        ("no on-time limit in open loop",
         "(loaded | (self.demand.drive == Drive.GATE))", "loaded", _TRIP),
        ("on-time by the set-point alone", " | below(allowed, feedback)", "", _TRIP),
        ("on-time ignored in a ramp-down",
         "(steering & expired) | overdue", "steering & expired", _TRIP),
        ("heat ignored in a ramp-down",
         "(steering & heat.mosfet_hot) | mosfet_scorched", "steering & heat.mosfet_hot", _TRIP),
        ("heat forgotten between shots",
         "m.submodules.heat = heat = Heat()",
         "from amaranth import ResetInserter; "
         "m.submodules.heat = heat = ResetInserter(self.state == State.IDLE)(Heat())", _TRIP),
        ("no heartbeat trip while armed with the coil on",
         "matches(State.MANUAL, State.ARMED)", "matches(State.MANUAL)", _TRIP),
        ("no heartbeat trip at a wait", "unattended = self.waiting | ", "unattended = ", _TRIP),
        ("no over-current on the validation ADC",
         "checked & below(config.over_current, validation)", "0", _TRIP),
        ("a gate at its cap never trips", "self.capped | ", "", _TRIP),
        ("an oscillation never trips", "~live, leaky=True", "~live", _TRIP),
        ("late data are believed", "TIMING: sample.feedback_late | ", "TIMING: ", _TRIP),
        ("ringing trips as a reversed sensor", " & below(ringing, feedback)", "", _TRIP),
        ("time at the cap does not add up", " | unanswered,", ",", _TRIP),
        ("a supply that is a little low adds up", " & below(feedback, error)", "", _TRIP),
    ),
    *breaks_in(
        f"{_GATEWARE}/readings.py",
        ("a backward current excuses itself", "~negative & ", "", _TRIP),
        ("all of the current may ring back",
         "forward - (forward >> RINGING_LOSS_SHIFT)", "forward", _TRIP),
        ("the allowance for ringing never fades",
         "forward - (forward >> RINGING_DECAY_SHIFT)", "forward", _TRIP),
        ("sound pulses add up", "m.If(moved | (counts & full))", "m.If(counts & full)", _TRIP),
    ),
    *breaks_in(
        "gateware_amaranth/converters/dac.py",
        ("the clear code is mid-scale", "_CLEAR_CODE_REGISTER | OFF_CODE", "0x380000",
         f"{_PROOF}every_dac_word_is_off_or_inside_the_limits"),
    ),
    *breaks_in(
        "gateware_amaranth/boards/pads.py",
        ("CLR floats when the clock is lost", "signal | ResetSignal()", "signal",
         f"{_PROOF}clr_is_high_only_while_the_gateware_runs"),
        ("the self-test drives CLR low, and so misses its pull-down",
         "signal | ResetSignal()", "1", f"{_PROOF}clr_is_high_only_while_the_gateware_runs"),
    ),
    *breaks_in(
        f"{_GATEWARE}/heat.py",
        ("no clamp on the MOSFETs' headroom", "Mux(headroom[-1], 0, headroom)", "headroom", _TRIP),
    ),
    *breaks_in(
        f"{_GATEWARE}/supervisor.py",
        ("a retried command runs twice", "header.ticket != self.ticket", "0", _ORDER),
        ("a tripped coil may be armed", " & (self.fault == Fault.NONE) & ", " & ", _ORDER),
        ("a gentle trip does not ramp down", "m.If((self.fault != Fault.NONE)", "m.If(0", _ORDER),
        ("every program's end holds", "with m.If(hold):", "with m.If(1):", _ORDER),
    ),
    *breaks_in(
        f"{_GATEWARE}/demand.py",
        ("no limit on the set-point", "stop.eq(~short)", "stop.eq(0)", _ORDER),
    ),
    *breaks_in(
        f"{_GATEWARE}/sampler.py",
        ("validation_polarity ignored", "eq(config.invert_validation)", "eq(0)",
         "safety/test_cores.py::test_each_adc_has_its_own_polarity"),
    ),
    *breaks_in(
        f"{_GATEWARE}/pid.py",
        ("no cap on the gate", "Mux(blind, cap, self.config.gate_max)", "self.config.gate_max",
         "safety/test_cores.py::test_the_gate_stays_under_its_cap_while_little_current_is_seen"),
    ),
    *breaks_in(
        f"{_GATEWARE}/guard.py",
        ("no lower clamp on the gate", "below(self.code, lowest)", "0",
         f"{_PROOF}every_dac_word_is_off_or_inside_the_limits"),
        ("a cut leaves the switch closed", "self.switch.eq(0)]", "]",
         f"{_PROOF}a_trip_forces_off_in_time_and_stays[2]"),
    ),
    *breaks_in(
        f"{_GATEWARE}/channel.py",
        ("the guard never hears that a ramp-down is overdue",
         "guard.urgent.eq(checks.urgent)", "guard.urgent.eq(0)",
         f"{_KEPT}a_slow_ramp_down_is_cut_within_a_tenth_of_a_second_of_the_on_time[gateware]"),
    ),
    *breaks_in(
        f"{_TWIN}/interlocks.py",
        ("no on-time limit in open loop",
         "allowed or asked.drive == Drive.GATE", "allowed",
         f"{_LIMIT}open_loop_is_on_time_whatever_the_continuous_current[twin]"),
        ("no heartbeat trip while armed with the coil on",
         "State.MANUAL or state == State.ARMED", "State.MANUAL",
         f"{_LIMIT}a_lost_host_ends_a_current_that_is_held_for_the_first_trigger[twin]"),
        ("a trip leaves the other coils on", "if others_tripped:", "if False:",
         "driver/test_coils.py::test_a_trip_names_its_coil_and_ramps_the_others_down"),
        ("no heartbeat trip in manual mode",
         "state == State.MANUAL or state", "state", _MACHINE),
    ),
    *breaks_in(
        f"{_TWIN}/readings.py",
        ("time at the cap does not add up",
         "r.count += starved", "r.count = (r.count + 1) * starved",
         f"{_DEAD}they_add_up_across_shots_and_a_trip_starts_the_count_anew[twin]"),
        ("a trip leaves the count full", "if moved or trips:", "if moved:",
         f"{_DEAD}they_add_up_across_shots_and_a_trip_starts_the_count_anew[twin]"),
        ("sound pulses add up", "if moved or trips:", "if trips:",
         f"{_DEAD}sound_pulses_at_the_cap_do_not_add_up[twin]"),
    ),
    *breaks_in(
        f"{_TWIN}/pacer.py",
        ("a section starts at the next sample", "-head_start if begins", "0 if begins",
         "gateware/test_start.py::test_the_saved_set_point_is_the_one_that_was_played[twin]"),
    ),
    *breaks_in(
        "labscript_fesh/virtual/twin/converters/dac.py",
        ("a dead FPGA leaves the coil on", "and held != OFF_CODE", "and held < OFF_CODE", _MACHINE),
    ),
    *breaks_in(
        f"{_TWIN}/supervisor.py",
        ("heat forgotten between shots",
         "recorder.restart(", "channel.interlocks.heat.coil = 0; recorder.restart(",
         f"{_LIMIT}heat_carries_over_from_shot_to_shot[twin]"),
        ("a retried command runs twice", "if order.ticket != r.ticket:", "if False:",
         f"{_LIMIT}a_trigger_whose_reply_is_lost_ends_one_wait_only[twin]"),
    ),
    *breaks_in(
        f"{_TWIN}/heat.py",
        ("no clamp on the MOSFETs' headroom",
         "max(config.full_current - current, 0)", "config.full_current - current",
         f"{_LIMIT}a_current_past_the_stated_supply_does_not_cool_the_mosfets[twin]"),
    ),
    *breaks_in(
        "labscript_fesh/program/wire/config.py",
        ("validation_polarity ignored", "int(s.validation_polarity < 0)", "0",
         f"{_LIMIT}validation_polarity_turns_that_reading_round[twin]"),
        ("a reversed sensor is excused for 20 ms", "_RINGING_TIME = 2e-3", "_RINGING_TIME = 2e-2",
         "safety/test_ringing.py::test_a_backward_reading_that_no_cut_explains_trips"
         "[long after a cut-twin]"),
        ("too long a grace for a ramp-down", "_ON_GRACE = 0.098", "_ON_GRACE = 0.11",
         f"{_KEPT}a_slow_ramp_down_is_cut_within_a_tenth_of_a_second_of_the_on_time[twin]"),
    ),
    *breaks_in(
        "labscript_fesh/driver/shot/running.py",
        ("no blind STOP after a lost link", "for _ in range(3)", "for _ in range(0)",
         f"{_LIMIT}a_stop_is_sent_when_only_the_replies_are_lost"),
        ("pulses after the program's end are not counted", "pulses * self.wired + ", "",
         f"{_EVENTS}a_stray_pulse_in_a_wait_is_found_by_the_true_one_after_the_end[twin]"),
    ),
    *breaks_in(
        "labscript_fesh/driver/board/channel.py",
        ("a retried command runs twice", "if request.attempts > 1 and", "if False and",
         f"{_LIMIT}a_trigger_whose_reply_is_lost_ends_one_wait_only[twin]"),
        ("a dead validation ADC is done without", "self.validated or used or ", "",
         f"{_EVENTS}a_validation_adc_that_was_protecting_stays_required"),
    ),
    *breaks_in(
        "labscript_fesh/driver/board/connection.py",
        ("a command may follow Off", "self.leaves[channel] = object()", "pass",
         f"{_EVENTS}off_at_any_request_of_another_call_has_the_last_word"),
    ),
    *breaks_in(
        "labscript_fesh/driver/controller.py",
        ("a failed shot holds its current", "if culprit(results) is not None and", "if False and",
         f"{_EVENTS}a_shot_that_fails_without_a_trip_does_not_hold_its_current"),
    ),
    *breaks_in(
        "labscript_fesh/driver/board/loading.py",
        ("new gains drop a held current", "old.wired_as(setup)", "old.same_as(setup)", _MACHINE),
    ),
    *breaks_in(
        "labscript_fesh/driver/shot/arming.py",
        ("a shot starts from any current", "p.start_current or self._may", "self._may", _MACHINE),
    ),
    *breaks_in(
        "labscript_fesh/driver/link/requests.py",
        ("a CONFIGURE hides a reset", "if restarted or ", "if ",
         "safety/test_found_by_the_machine.py"),
    ),
    *breaks_in(
        "labscript_fesh/blacs_parts/worker/jobs.py",
        ("Off does not reach the controller", "self._contact.connected().halt()", "pass", _MACHINE),
        ("an edit outlives Off", "if since != self.last_off:", "if False:", _MACHINE),
    ),
    *breaks_in(
        "labscript_fesh/blacs_parts/worker/shots.py",
        ("a failed step leaves the coils on",
         "except BaseException:\n            self.abort()", "except BaseException:", _MACHINE),
        ("a BLACS that we cannot follow holds a current", " or not may_hold", "",
         "blacs/test_session.py::test_a_miss_is_told_and_is_no_failure_and_a_hold_can_be_denied"),
    ),
    *breaks_in(
        "labscript_fesh/blacs_parts/worker/contact.py",
        ("a reset is not told", "if names:", "if False:",
         "blacs/test_session.py::test_a_reset_under_current_must_be_cleared_before_the_next_shot"),
        ("a new worker leaves the coils on",
         "left them on.\n            controller.off()", "left them on.",
         f"{_LIMIT}a_new_worker_turns_off_what_the_last_one_left_on"),
    ),
]
# fmt: on
