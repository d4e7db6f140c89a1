"""Draw the built-in models, and map the plasma model over b0 and d1.

python experiments/pictures.py [NAME ...]
"""

import sys

import numpy as np
from common import PICTURES

import jaxpdae
from jaxpdae._files.models import model_files


def plasma_map() -> None:
    values = {"b0": np.linspace(0.005, 0.05, 24), "d1": np.linspace(0.2, 3, 24)}
    keep = ["integral:u1", "min:u2"]
    runs = jaxpdae.sweep(jaxpdae.load("plasma"), values, product=True, reduce=keep, grid=80)
    print(runs)
    runs.plot(PICTURES / "plasma-map.png")


for name in sys.argv[1:] or [*model_files(), "plasma-map"]:
    if name == "plasma-map":
        plasma_map()
    else:
        jaxpdae.solve(jaxpdae.load(name)).plot(PICTURES / f"{name}.png")
