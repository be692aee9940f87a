import numpy as np
import pytest

from labscript_fesh.outline import outline

T = np.arange(100_000) * 32e-6


@pytest.mark.parametrize("count", [0, 1, 2, 3, 200])
def test_a_short_trace_keeps_every_point(count):
    t, values = outline(T[:count], np.sin(T[:count]), 100)
    assert np.array_equal(t, T[:count]) and np.array_equal(values, np.sin(T[:count]))


@pytest.mark.parametrize("row", [0, 999, 1000, 54_321, 99_999])
@pytest.mark.parametrize("size", [5.0, -5.0])
def test_a_spike_of_one_sample_shows_where_it_was(row, size):
    values = np.zeros_like(T)
    values[row] = size
    t, drawn = outline(T, values, 100)
    at = np.abs(drawn).argmax()
    assert len(t) == 200 and drawn[at] == size and abs(t[at] - T[row]) < T[1000]


@pytest.mark.parametrize("slope", [3, -3])
def test_a_ramp_stays_on_its_line(slope):
    t, drawn = outline(T, slope * T, 100)
    assert np.array_equal(drawn, slope * t) and (t[0], t[-1]) == (T[0], T[-1])


@pytest.mark.parametrize("stretches", [100, 100_000])
def test_the_pen_lifts_where_there_is_no_value_and_nowhere_else(stretches):
    times = np.concatenate([T[:20_500], T[30_000:50_000], T[50_000::8]])
    values = np.where((times > 1.2) & (times < 1.3), np.nan, 1.0)
    t, drawn = outline(times, values, stretches)
    inked = np.isfinite(drawn[1:]) & np.isfinite(drawn[:-1])
    assert np.diff(t)[inked].sum() == pytest.approx(times[-1] - 9501 * 32e-6 - 0.1, abs=7e-5)
