"""The paper's claims on the plasma model beside computed values, and its determinant test."""

import common  # noqa: F401
import numpy as np
from scipy.integrate import solve_ivp

import jaxpdae

problem = jaxpdae.load("plasma")
print("Claimed: |G0k^-1| = O(tau^1/2), |G0k^-1 A| = O(tau), |G0k^-1 B| = O(tau), delta0 < 1")
print("   N       tau  |G0k^-1|  |G0k^-1 A|/tau  |G0k^-1 B|/tau   delta0")
for power in (1, 2):
    for n in (20, 80):
        tau = 0.5 / n**power
        s = jaxpdae.stability(problem, grid=n, dt=tau, growth=False)
        a, b = s.norm_inverse_A / tau, s.norm_inverse_B / tau
        print(f"{n:4} {tau:9.2e} {s.norm_inverse:9.6f} {a:15.5f} {b:15.4f} {s.delta0:8.4f}")
print("Norms of H^m...H^1 along a run:", jaxpdae.stability(problem, grid=40).growth.round(3))


def determinant(u3: float, u4_x: float) -> float:
    """Lemma 1, from the fundamental solutions of -y'' + u4_x y' + u3 y = 0 and their integrals."""

    def rates(_: float, y: np.ndarray) -> list[float]:
        return [y[1], u4_x * y[1] + u3 * y[0], y[0]]

    first, second = (solve_ivp(rates, (0, 1), y, rtol=1e-12, atol=1e-14).y for y in np.eye(3)[:2])
    return first[1, 0] * second[2, -1] - second[1, 0] * first[2, -1]


print("\n      u3   determinant   time index")
for u3 in (0.2, 4.0, -9.0, -(np.pi**2), -4 * np.pi**2):
    index = jaxpdae.analyze(problem, state={"u1": u3, "u2": "x", "u3": u3, "u4": 0}).time_index
    print(f"{u3:8.3f} {determinant(u3, 0):13.3e}   {index}")
    assert (abs(determinant(u3, 0)) > 1e-8) == (index == 1)
