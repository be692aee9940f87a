"""Every number that shapes a plan, with its unit and its reason.

A *fraction* has no unit. The *loop's rate* is the inverse of the time constant with which feedback
removes an error. `python -m benchmarks steps benches` shows what a change here does.
"""

# What is a step, and what is too fast (survey.py)

#: ADC steps. A smaller change is lost in the ADC's noise of about 9 steps rms, so it needs no plan.
NEGLIGIBLE_CODES = 16
#: ADC steps. A smaller bend in a ramp is only the rounding of floats.
ROUNDING_CODES = 1e-5
#: Seconds, and samples at a low sample rate. A ramp that is over this soon is planned as a step,
#: because feedback cannot act within it.
SUDDEN_TIME, SUDDEN_SAMPLES = 150e-6, 2
#: A change within a waveform is a step if it is this many times larger than this many changes on
#: either side of it. With fewer neighbours, a noise waveform would be full of steps.
EDGE_RATIO, EDGE_NEIGHBOURS = 3.0, 4
#: Fraction of the followed rate. A ramp that starts faster than this, on a sample that is only
#: partly played, would lose its first push. It begins as a step instead.
ABRUPT_START = 0.1
#: Fractions of the coil's fastest rise and fall. A ramp within them is played as written. They are
#: above what a plan uses, since a ramp that was asked for should be changed only when it must be.
FOLLOWED_RISE, FOLLOWED_FALL = 0.95, 0.9

# The shape of a move (pace.py, follower.py)

#: Fraction of the fastest rise that a plan uses, so that a supply which is 5 % low can follow.
RISE_FRACTION = 0.8
#: Fraction of the fastest fall that a plan uses. It keeps the drain well under the clamps' voltage,
#: where the gate still controls the current.
FALL_FRACTION = 0.45
#: A brief step is over before feedback can correct it, so it uses only this fraction of those two.
BRIEF_FRACTION = 0.78
#: Landing time constants. A step that would take this many at full speed is no longer brief.
LONG_STEP = 15
#: The landing's rate, over the loop's. It is below 1, so that feedback keeps up with the plan. It
#: also decides, with `LONG_STEP`, which steps are brief.
LANDING_RATE = 0.85
#: The rate at which a small current may grow, over the loop's. Near the MOSFETs' threshold, a small
#: error in that threshold multiplies the current, and feedback needs time to find it out.
GROWTH_RATE = 2.0
#: Fractions in one sample: the most that those two rates may be. Faster ones would ask for a shape
#: that is finer than the loop's delay.
MOST_LANDING, MOST_GROWTH = 0.35, 0.8
#: Growth needs a current to start from. It takes this fraction of the goal, or this fraction of one
#: sample's fastest rise if that is less.
SEED_OF_GOAL, SEED_OF_RISE = 0.02, 0.08
#: Fraction of the step by which the landing aims past its goal, since an exponential never arrives.
AIM_BEYOND = 0.003
#: Fraction of the rise from 0 A at which a goal beyond the supply's reach is still approached.
LEAST_RISE = 0.01
#: Per second. With a lower loop's rate than this, there is no feedback worth waiting for.
LEAST_LOOP_RATE = 100.0
#: Fractions of the schedule's range between which the loop's rate is taken. The ends are left out,
#: as the tuner gives up bandwidth there.
LOOP_RATE_RANGE = 0.05, 0.8
#: Samples. Each takes two words, so no board's memory holds a longer path.
MOST_PLANNED_SAMPLES = 1 << 23

# The integrators in and after a move (integrators.py)

#: Fractions of the fastest rate, in a brief step and in a long one. While the current closes on the
#: set-point faster than this, it is only late, and the integrator is held so as not to wind up.
#: After a long step, the lower figure would slow the last amperes.
CLOSING_BRIEF, CLOSING_LONG = 0.14, 0.3
#: ADC steps in a sample: the least of that rate, which noise alone does not reach.
LEAST_CLOSING_CODES = 64
#: The integrator runs at the foot of a rise, to learn how far the threshold has drifted. The foot
#: ends after this many samples' fastest rise, or at this fraction of the goal if that is sooner.
FOOT_SAMPLES, FOOT_OF_GOAL = 4, 1 / 8
#: Lengths of the move for which the hold goes on after it, since a real coil may land late.
HOLD_AFTER = 2
#: Slowest time constants of the loop for which the second integrator waits after a move. It would
#: take what is left of the move's error for a drift.
PAUSE_AFTER = 10
#: Seconds at 0 A, within a ramp, after which the integrator has run down and starts afresh.
LONG_IDLE = 1e-3

# What is worth a warning (notices.py)

#: Samples. An instruction this short that has a step in it was a ramp too fast to follow. In a
#: longer one the step is an edge, as of a square wave, and was meant as one.
BRIEF_RAMP = 8

# Which ramps need the model's gate voltage (fast_ramps.py)

#: Fraction of the followed rate above which the MOSFETs are too far from linear for the schedule's
#: `slope` column.
STEEP_EFFORT = 0.4
#: That column looks back where the gate should look ahead. A change of slope, in amperes a sample,
#: leaves an error of this many times itself for each sample of the loop's delay.
LAG_ERROR = 1.4
#: Samples over which such errors add up in a curve, before feedback has removed them.
LAG_SAMPLES = 4
#: Fraction of the distance that a ramp travels. A smaller error is left to the feedback, because
#: the model's help costs two words a sample to upload.
TOLERATED_ERROR = 0.005
#: Hertz. A faster oscillation is helped however small it is beside the ramp that it rides on.
FAST_OSCILLATION = 150.0
#: Changes in the curvature's sign that make an oscillation. A ramp has one or two.
OSCILLATION_BENDS = 5
#: The help ends in a ramp's tail, once the error is under this fraction of what is negligible and
#: the rate under this fraction of the followed rate.
CALM_ERROR, CALM_EFFORT = 0.25, 0.02

# The time that `step` returns (approach.py, step_time.py)

#: Fraction of a step within which feedback must have brought it, when there is no feed-forward.
#: It is half of the 1 % that is promised, as the estimate is rough.
FEEDBACK_SETTLED = 0.005
#: Fraction of the upper limit: the least that this may be, as feedback never quite reaches 0 A.
FEEDBACK_FLOOR = 1e-4
#: The second integrator takes the end of that slow approach for a drift. The current overshoots
#: by about this fraction of the error that it took in, which has to die away too.
DRIFT_OVERSHOOT = 0.07
#: Slowest time constants of the loop that are added to a step which finds the coil in open loop or
#: still moving. The error of that start is then a third of what it was.
UNSETTLED_START = 1.0
#: Seconds allowed for a loop with no integrator, which would never get there.
LONGEST_FEEDBACK = 1.0
#: The most instructions, and seconds, before a step that are rehearsed. They bound the cost of a
#: script in which each move cuts the last one short.
MOST_REHEARSED, LONGEST_REHEARSAL = 16, 10.0
