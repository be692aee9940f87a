"""Awkward scripts: learning takes them all, and leaves none worse."""

import numpy as np
import pytest

from tests.learning.lab import Lab
from tests.steps import minimum_jerk


def random_script(seed):
    def script(*coils):
        random, waits = np.random.default_rng(seed), set()
        for coil in coils:
            t, level = random.choice([0, 1e-3]), 0.0
            for _ in range(10):
                kind, goal = random.integers(9), float(np.exp(random.uniform(0, np.log(250))))
                length = float(np.exp(random.uniform(np.log(1e-4), np.log(8e-3))))
                if kind <= 2:
                    coil.current(t, 0, level := [goal, 0.98 * level, 100 + goal / 2][kind])
                elif kind <= 4:
                    goal *= random.random() > 0.2
                    shape = minimum_jerk(goal - level, length)
                    coil.current(t, length, lambda x, a=level, f=shape: np.maximum(a + f(x), 0))
                    t, level = t + length, goal
                elif kind == 5:
                    wave = 2 * np.pi * random.integers(1, 4) / max(length, 2e-3)
                    coil.current(t, length, lambda x, a=level, w=wave: a + a * np.sin(w * x) / 50)
                    t, level = t + length, level + level * np.sin(wave * length) / 50
                elif kind == 6:
                    coil.off(t)
                    level = 0.0
                elif kind == 7:
                    coil.gate(t, 0, 3.5)
                elif len(coils) == 1:
                    waits.add(t := t + 4e-3)
                    coil.step(t, level := goal)
                t += random.choice([1e-5, 3e-4, 2e-3, 6e-3, 6e-3])
        for at in waits:
            coils[0].wait(at)
        return 0.16

    return script


@pytest.mark.parametrize("seed", range(6))
def test_no_script_is_the_worse_for_learning(tmp_path, seed):
    coils = 1 + (seed % 3 == 2)
    (tmp_path / "p.toml").write_text("[ch1]\ncoupling = 0.05")
    lab = Lab(tmp_path, f"virtual://coil?heat=1&plant={tmp_path}/p.toml", coils=coils)
    script = random_script(seed)

    def error():
        squares = 0
        for seed in range(3):
            results, _ = lab.play(lab.compile(script), f"noise=0&seed={seed}")
            for result in results.values():
                result.check()
                closed = (result.setpoint > 0) & (result.t < 0.16)
                squares += np.sum((result.current - result.setpoint)[closed] ** 2)
        return squares

    before = error()
    lab.rounds(5, script)
    assert error() < before
