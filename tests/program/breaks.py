"""The compiler's deliberate breaks for `make mutants`, each with the test that must notice it."""

from tests.safety.mutant import breaks_in

_PROGRAM = "labscript_fesh/program"
_CHECK, _REACH = "program/test_check.py::test_", "program/test_reach.py::test_"
_STEP, _FAST = "program/test_step_time.py::test_", "program/test_fast_waveforms.py::test_"

# A table reads best with a row to each break.
# fmt: off
MUTANTS = [
    *breaks_in(
        f"{_PROGRAM}/check/stage.py",
        ("the ramp-down is not counted", "load.follow(_ramp_down(last, rate, s), ", "(last, ",
         f"{_CHECK}the_ramp_down_after_the_stop_counts_as_heat"),
        ("the ramp before a shot is not counted", "load.follow(rise, ", "(rise, ",
         f"{_CHECK}the_ramp_to_a_default_value_counts"),
        ("max_slew skipped in the ramp-down", "if closed and s.max_slew", "if False and s.max_slew",
         f"{_CHECK}no_way_leads_round_max_slew"),
    ),
    *breaks_in(
        f"{_PROGRAM}/check/limits.py",
        ("max_slew skipped after open loop",
         "(drive[1:] == Drive.CURRENT)", "(drive[1:] == Drive.CURRENT) * (drive[:-1] < Drive.GATE)",
         f"{_CHECK}no_way_leads_round_max_slew"),
        ("max_slew skipped after any off", " & (track.move & _HELD > 0)", "",
         f"{_CHECK}slew_counts_ramps_and_steps_but_not_off"),
        ("the mains correction may pass the limit", "not peak + mains_peak <=", "not peak <=",
         f"{_CHECK}the_limit_includes_the_mains_correction"),
    ),
    *breaks_in(
        f"{_PROGRAM}/check/load.py",
        ("time off saves credit against heat",
         "total - np.minimum(np.minimum.accumulate(total), 0)", "total",
         f"{_CHECK}off_restarts_the_on_time_and_sheds_heat_but_saves_no_credit"),
        ("open loop is no on-time", "(track.drive == Drive.GATE) | above", "above",
         "safety/test_limits.py::test_the_compiler_counts_open_loop_as_on_time_too"),
    ),
    *breaks_in(
        f"{_PROGRAM}/check/bridge.py",
        ("no extra decay without feed-forward",
         "if settings.feed_forward and schedule.gate is not None:", "if schedule.gate is not None:",
         f"{_REACH}at_zero_amperes_a_bridge_may_change_only_once_the_current_has_gone"),
        ("the current is taken to keep up with a fall",
         "if not (fed and script.settings.planning):", "if False:",
         f"{_REACH}without_feed_forward_a_current_that_lags_its_ramp_takes_longer_to_go_after_off"),
        ("the start current is not counted",
         "if script.start_current and script.bridges:", "if False:",
         f"{_REACH}the_current_at_the_start_must_have_gone_too"),
        ("a coil held only after the shot is ignored",
         "(held_before or held_after)", "held_before",
         f"{_REACH}a_current_that_is_held_only_after_the_shot_meets_the_next_shots_bridge"),
        ("the gate's floor is taken for off in open loop", " | ~shut", "",
         f"{_REACH}a_gate_floor_above_the_threshold_is_a_current_in_open_loop_too"),
    ),
    *breaks_in(
        f"{_PROGRAM}/check/reach.py",
        ("the supply's ceiling is ignored", "(track.value > ceiling)", "(track.value > 9e9)",
         f"{_REACH}more_than_the_supply_can_drive_is_warned_of"),
    ),
    *breaks_in(
        f"{_PROGRAM}/check/promises.py",
        ("a step may be cut short in silence", "if other.start < due:", "if False:",
         f"{_STEP}a_later_call_that_makes_the_time_untrue_is_warned_of"),
        ("a step is not timed again", "if each == promise.approach", "if True",
         f"{_STEP}a_later_call_that_makes_the_time_untrue_is_warned_of"),
    ),
    *breaks_in(
        f"{_PROGRAM}/check/waveforms.py",
        ("only a lone pulse is looked for between samples", "persistent | ", "",
         f"{_FAST}any_other_waveform_that_would_alias_is_refused_or_warned_of"),
    ),
    *breaks_in(
        f"{_PROGRAM}/plan/moves.py",
        ("the decay after off is ignored",
         "target.pace.coast(level, target.goal, target.samples or np.inf)", "target.goal",
         f"{_STEP}just_after_off"),
    ),
    *breaks_in(
        f"{_PROGRAM}/plan/notices.py",
        ("no warning when the shot ends in a move", "found.moves[-1:]", "found.moves[:0]",
         f"{_STEP}a_shot_that_ends_before_a_move_has_landed_is_warned_of"),
    ),
    *breaks_in(
        f"{_PROGRAM}/plan/integrators.py",
        ("the integrator is not restarted after 0 A", "before(idled, False) | ", "",
         f"{_STEP}what_a_ramp_to_zero_leaves_in_its_floats_changes_nothing"),
    ),
    *breaks_in(
        f"{_PROGRAM}/plan/approach.py",
        ("step forgets the series switch", "max(ended, _last_disturbance(around, t))", "ended",
         f"{_STEP}as_a_series_switch_closes"),
    ),
    *breaks_in(
        f"{_PROGRAM}/plan/eddy_filter.py",
        ("the eddy ceiling ignores the mains", "s.limits[1] - mains_peak", "s.limits[1]",
         "program/test_eddy_currents.py::test_the_correction_leaves_room_for_that_of_the_mains"),
    ),
    *breaks_in(
        f"{_PROGRAM}/written/gain_changes.py",
        ("step always uses the first schedule", "reversed(range(self._count_until(ticks)))", "()",
         f"{_STEP}with_the_schedule_in_force"),
    ),
    *breaks_in(
        "labscript_fesh/coil/thinning.py",
        ("schedules are thinned at any cost", " or max(gain, gate, cap) > 1", "",
         "program/test_thinning.py::test_too_many_to_thin_are_refused_with_a_cure"),
    ),
]
# fmt: on
