"""Table 1 of Lucht and Debrabant beside what their problem gives, and their figure."""

import numpy as np
from common import PAPER_FORMULAS, PICTURES
from matplotlib.figure import Figure

import jaxpdae

GRIDS = [20, 40, 80, 160, 320]
PRINTED = {
    "CFL2": [0.0771, 0.0799, 0.0811, 0.0817, 0.0819],
    "e1": [0.0075, 0.0051, 0.0027, 0.0013, 0.0006],
    "e2": [0.0141, 0.0113, 0.0076, 0.0049, 0.0031],
}

problem = jaxpdae.load("plasma")
options = {"method": "splitting", "convection": PAPER_FORMULAS, "times": [1.0]}
ends = {n: np.asarray(jaxpdae.solve(problem, grid=n, **options).u[0]) for n in [*GRIDS, 640]}
gaps = np.array([np.linalg.norm(ends[n] - ends[2 * n][::2], axis=0) / n**0.5 for n in GRIDS])
computed = {
    "CFL2": [abs(ends[n][:, 1]).max() / 2 for n in GRIDS],
    "e1": gaps[:, 0],
    "e2": gaps[:, 1],
}
print("| N |", " | ".join(map(str, GRIDS)), "|")
for title, table in (("printed", PRINTED), ("computed", computed)):
    for name, row in table.items():
        print(f"| {name}, {title} |", " | ".join(f"{value:.4f}" for value in row), "|")
print("The printed rows are not what the stated problem gives; docs/paper.md has the reason.")

figure = Figure(figsize=(8, 3), layout="constrained")
for j, axes in enumerate(figure.subplots(1, 2)):
    axes.plot(np.linspace(0, 1, 321), ends[320][:, j])
    axes.set(xlabel="x", ylabel=f"u{j + 1} at t = 1")
figure.savefig(PICTURES / "paper-figure.png")
