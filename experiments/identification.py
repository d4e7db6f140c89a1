"""Time the sampler, and draw the pictures of docs/identification.md.

python experiments/identification.py
"""

import contextlib
import re
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from common import PICTURES, race

import jaxpdae


def sampling() -> None:
    """Compare the plasma model's posterior with as many gradients, by the cheaper of both modes."""
    data = Path(__file__).with_name("plasma-synthetic.csv")
    best = jaxpdae.fit(
        jaxpdae.load("plasma"), data, {"b0": 0.05, "d1": 0.5}, log=True, grid=80, check_grid=False
    )
    start = time.perf_counter()
    best.profile("b0")
    print(f"a first profile: {time.perf_counter() - start:.2f} s")
    start = time.perf_counter()
    points = best.sample(draws=250, warmup=0).values.reshape(-1, 2)
    print(f"a first 4 x 250 draws, with compiling the sampler: {time.perf_counter() - start:.1f} s")

    (probe,) = best._kept.optimum.objective.misfit.probes
    reverse = jax.jit(jax.value_and_grad(best.log_density))
    modes = {
        "forward": lambda p: probe.readings.with_jacobian(p, p, probe.setting, probe.effort()),
        "reverse": lambda p: reverse({"b0": p[0], "d1": p[1]}),
    }
    costs = race(*(lambda mode=mode: mode(points[0]) for mode in modes.values()))
    name, gradient = list(modes.items())[np.argmin(costs)]

    # Gradients alone are timed between the draws, so that both meet the same machine.
    alone: list[float] = []

    def in_between(share: float) -> None:
        while len(alone) < 1000 * share:
            start = time.perf_counter()
            jax.block_until_ready(gradient(points[len(alone) % len(points)]))
            alone.append(time.perf_counter() - start)

    start = time.perf_counter()
    posterior = best.sample(draws=250, warmup=150, progress=in_between)
    spent, each = time.perf_counter() - start - sum(alone), float(np.mean(alone))
    print(
        f"4 x 250 draws and their warm-up: {spent:.1f} s, {posterior.gradients} gradients, "
        f"{min(posterior.ess.values()) / spent:.0f} effective samples a second"
    )
    ratio = spent / (posterior.gradients * each)
    print(
        f"sampling takes {ratio:.2f}x its gradients alone ({1e3 * each:.2f} ms each, {name} mode)"
    )


def pictures() -> None:
    """Run the page's code, and keep what it draws."""
    page = (PICTURES.parent / "identification.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
        for picture in Path().glob("*.png"):
            (PICTURES / f"identification-{picture.name}").write_bytes(picture.read_bytes())


if __name__ == "__main__":
    pictures()
