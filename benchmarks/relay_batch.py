"""The relay test, its fit and SIMC on the test batch of Åström and Hägglund, with noise.

python -m benchmarks.relay_batch

The batch has 133 of their 134 processes, and the form of its inverse-response family is unconfirmed.
"""

import numpy as np

from gateway.tuning.identify.fotd import fit_relay
from gateway.tuning.model import Element, Model
from gateway.tuning.relay import NOISE_BANDS, Relay, relay_test_on
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.rules import simc
from gateway.tuning.settings import Settings

lags = Element.from_lags
SMALL_TO_LARGE = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500)
DELAYS = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
TENTHS = np.arange(1, 12) / 10
BATCH = (
    *(lags(1, [t], delay=1) for t in (*SMALL_TO_LARGE, 1000)),
    *(lags(1, [t, t], delay=1) for t in (0.01, *SMALL_TO_LARGE)),
    *(lags(1, [1, t, t]) for t in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10)),
    *(lags(1, [1] * n) for n in range(3, 9)),
    *(lags(1, [1, a, a**2, a**3]) for a in TENTHS[:9]),
    *(lags(1, [1 - d], delay=d, integrating=True) for d in DELAYS),
    *(lags(t, [t, 1 - d], delay=d) for t in (1, 2, 5, 10) for d in DELAYS),
    *(lags(1, [1, 1, 1], [-a]) for a in TENTHS),
    *(Element((1.0,), tuple(np.convolve([1, 1], [t * t, 1.4 * t, 1]))) for t in TENTHS[:10]),
)
NOISE = 0.03
"""The standard deviation, as a share of the PV's amplitude under an ideal relay."""


def trial(process: Element, seed: int) -> tuple[int, float]:
    """The fit's loss evaluations, and the true Ms of its SIMC settings: infinite if they are unstable."""
    frequencies = np.geomspace(1e-4, 1e3, 20000)
    response = process.response(1j * frequencies)
    crossing = np.argmax(np.unwrap(np.angle(response)) < -np.pi)
    step, noise = 2 * np.pi / frequencies[crossing] / 100, NOISE * 4 / np.pi * abs(response[crossing])
    phi, early, late, c, _, shift = process.sampled(step)
    state, steps = np.zeros(len(c)), []
    for k in range(3000):
        steps.append(c @ state)
        state = phi @ state + early * (k > shift) + late * (k >= shift)
    noises = np.random.default_rng(seed).normal(0, noise, len(steps))
    fit = fit_relay(*relay_test_on(np.array(steps), Relay(1.0, NOISE_BANDS * noise, sign=1), noises), step)
    kp, ki = simc(fit.model, step)
    model, settings = Model.of([[process]]), Settings.of([kp], [ki], step)
    s = 1j * frequencies[frequencies < np.pi / step]
    peak = np.abs(1 / (1 + settings.response(s) * model.sampled_response(s, step))).max()
    return fit.evaluations, float(peak) if is_stable(model, settings) else np.inf


def main() -> None:
    evaluations, peaks = np.array([trial(process, seed) for seed, process in enumerate(BATCH)]).T
    print(
        f"{len(BATCH)} processes; loss evaluations: median {np.median(evaluations):.0f}, most {evaluations.max():.0f}"
    )
    spread = ", ".join(f"{value:.2f}" for value in np.percentile(peaks, [0, 10, 50, 90, 100], method="nearest"))
    print(f"Stable: {np.isfinite(peaks).sum()}. True Ms (least, 10%, median, 90%, most): {spread}")


if __name__ == "__main__":
    main()
