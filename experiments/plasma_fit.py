"""Make the synthetic sample file, fit from far starts, and measure the intervals' coverage."""

from pathlib import Path

import common  # noqa: F401
import numpy as np

import jaxpdae

TRUTH, SEEDS = {"b0": 0.02, "d1": 1.0}, 200
problem = jaxpdae.load("plasma")
t, x = (
    a.ravel() for a in np.meshgrid([0.25, 0.5, 0.75, 1], np.linspace(0.1, 0.9, 9), indexing="ij")
)
clean = np.asarray(jaxpdae.solve(problem, grid=2560, times=np.unique(t), rtol=1e-9).evaluate(t, x))
sigma = 0.01 * np.abs(clean).max(axis=0)


def measured(seed: int) -> dict[str, np.ndarray]:
    noisy = clean + sigma * np.random.default_rng(seed).normal(size=clean.shape)
    spreads = {"u1_sigma": sigma[0] + 0 * t, "u2_sigma": sigma[1] + 0 * t}
    return {"t": t, "x": x, "u1": noisy[:, 0], "u2": noisy[:, 1], **spreads}


sample = measured(0)
title = "# Synthetic data: the plasma model at b0 = 0.02, d1 = 1, with 1% noise.\n" + ",".join(
    sample
)
path = Path(__file__).with_name("plasma-synthetic.csv")
np.savetxt(path, np.transpose(list(sample.values())), "%.6g", ",", header=title, comments="")

options = {"grid": 100, "check_grid": False}
exact = {"t": t, "x": x, "u1": clean[:, 0], "u2": clean[:, 1]}
for b0, d1 in ((0.1, 5.0), (0.004, 0.2), (0.1, 0.2), (0.004, 5.0)):
    print(
        "without noise, from",
        b0,
        d1,
        jaxpdae.fit(problem, exact, {"b0": b0, "d1": d1}, **options).params,
    )
fits = [
    jaxpdae.fit(problem, measured(seed), {"b0": 0.03, "d1": 0.7}, **options)
    for seed in range(SEEDS)
]
print(sum(fit.converged for fit in fits), "of", SEEDS, "fits converged")
for name, value in TRUTH.items():
    covered = np.mean([abs(fit.params[name] - value) < 1.96 * fit.stderr[name] for fit in fits])
    print(f"{name}: the 95% interval covers the truth in {covered:.1%}")
