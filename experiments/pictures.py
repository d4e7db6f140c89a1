"""Draw the built-in models, and map the plasma model over b0 and d1.

python experiments/pictures.py [NAME ...]
"""

import sys

import numpy as np
from common import PICTURES
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxpdae
from jaxpdae._files.models import model_files


def plasma_map() -> None:
    values = {"b0": np.linspace(0.005, 0.05, 24), "d1": np.linspace(0.2, 3, 24)}
    keep = ["integral:u1", "min:u2"]
    runs = jaxpdae.sweep(jaxpdae.load("plasma"), values, product=True, reduce=keep, grid=80)
    print(runs)
    runs.plot(PICTURES / "plasma-map.png")


def film(run: jaxpdae.Solution) -> None:
    """Show the vorticity over the last period alone, so that the film loops and stays small."""
    figure = Figure(figsize=(8, 1.6))
    axes = figure.add_axes((0.01, 0.02, 0.98, 0.96), aspect=1, xticks=[], yticks=[])
    frames = np.asarray(run["vorticity"])[run.t > run.t[-1] - 0.335]
    colours = {"cmap": "RdBu_r", "vmin": -40, "vmax": 40, "shading": "gouraud"}
    mesh = axes.pcolormesh(run.x, run.y, frames[0].T, **colours)
    axes.add_patch(Circle((0.2, 0.2), 0.053, color="0.3"))
    movie = FuncAnimation(figure, lambda frame: mesh.set_array(frame.T), list(frames))
    movie.save(PICTURES / "cylinder.gif", writer=PillowWriter(fps=12), dpi=80)


for name in sys.argv[1:] or [*model_files(), "plasma-map"]:
    if name == "plasma-map":
        plasma_map()
    else:
        run = jaxpdae.solve(jaxpdae.load(name))
        run.plot(PICTURES / f"{name}.png")
        if name == "cylinder":
            film(run)
