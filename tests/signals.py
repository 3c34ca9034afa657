"""Sound cycles whose pulses or plateaus look like faults."""

import warnings

import numpy as np

from skdmdsp import AutoSparseDMD

norm = np.linalg.norm


def solar_power(rng, phase):
    sun = np.maximum(np.sin(2 * np.pi * phase) - rng.uniform(0, 0.3), 0)
    return 50 * sun * rng.uniform(0.7, 1, 4), 2 * (sun > 0)


def night_tariff(rng, phase):
    price = np.select([phase < rng.uniform(0.2, 0.35), phase > 0.8], [8.0, 35.0], 20.0)
    return price, 1.0 * (price == 20)


def heartbeat(rng, phase):
    beat = np.exp(-(((phase - 0.3) / 0.015) ** 2))
    beat += 0.2 * np.exp(-(((phase - 0.55) / 0.05) ** 2))
    return beat * rng.uniform(0.5, 1.5, 3), 0.01


def ramped_valve(rng, phase):
    ramp = (phase > 0.2) & (phase < 0.5)
    opening = np.interp(phase, [0, 0.2, 0.5, 0.7, 0.75, 1], [5, 5, 80, 80, 5, 5])
    return opening, 1.5 * ~ramp


def overdriven_amplifier(rng, phase):
    wave = rng.uniform(1.2, 1.6) * np.sin(2 * np.pi * phase + np.arange(2))
    return np.clip(wave, -1, 1), 0.03 * (abs(wave) < 1)


def lighthouse(rng, phase):
    lit = (np.arange(24) / 24 - phase) % 1 < rng.uniform(0.06, 0.12)
    return np.where(lit, 1023, 40), 3 * ~lit


def weekly_backup(rng, phase):
    busy = abs(phase - rng.uniform(0.3, 0.7)) < 0.06
    return 10 + 3 * np.sin(14 * np.pi * phase) + busy * 400, 1 + 60 * busy


def bouncing_ball(rng, phase):
    flight = phase < 0.7
    height = 4 * (phase / 0.7) * (1 - phase / 0.7) * rng.uniform(1, 2)
    return flight * height, 0.01 * flight


#: Each returns, for a column of phases in [0, 1), its values and the size of its noise.
SIGNALS = [
    solar_power,
    night_tariff,
    heartbeat,
    ramped_valve,
    overdriven_amplifier,
    lighthouse,
    weekly_backup,
    bouncing_ball,
]


def judge(signal, seed):
    """Tell whether the screening harms a cycle's forecast, and whether that is right.

    Both are measured against the mean of the past cycles, or 3% of what varies.
    """
    rng = np.random.default_rng(seed)
    period, n_cycles = [(24, 20), (50, 9), (60, 5)][seed % 3]
    phases = (np.arange(period * (n_cycles + 1)) + rng.integers(period)) % period
    clean, noise = signal(rng, (phases[:, None] + 0.5) / period)
    past, future = np.split(clean + noise * rng.normal(size=clean.shape), [-period])
    with warnings.catch_warnings(action="ignore"):
        ours, trusting = (
            norm(AutoSparseDMD(robust=robust).fit(past).forecast(period) - future)
            for robust in (True, False)
        )
    mean_cycle = past.reshape(n_cycles, period, -1).mean(axis=0)
    plain = max(norm(mean_cycle - future), 0.03 * norm(future - future.mean(axis=0)))
    return ours > 1.25 * max(trusting, plain), ours < 2 * plain
