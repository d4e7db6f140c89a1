"""Draw the built-in models, and map the plasma model over b0 and d1."""

import numpy as np
from common import PICTURES

import jaxpdae

for name in ("plasma", "poroelastic", "bone", "soliton", "pnp", "coil", "convection-diffusion"):
    jaxpdae.solve(jaxpdae.load(name)).plot(PICTURES / f"{name}.png")

values = {"b0": np.linspace(0.005, 0.05, 24), "d1": np.linspace(0.2, 3, 24)}
keep = ["integral:u1", "min:u2"]
runs = jaxpdae.sweep(jaxpdae.load("plasma"), values, product=True, reduce=keep, grid=80)
print(runs)
runs.plot(PICTURES / "plasma-map.png")
