"""The values of the regions' ends, and of other places, as far as they are known before a run."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._graph.bounds import Evaluator
from ..._graph.canonical import Canonical, is_leaf, plain_switch
from ..._graph.nodes import STATE, TIME, Node, number, walk
from ..._graph.terms import Expander

_TRIALS = 3

_ZERO = number(0)


class Places:
    """Evaluates expressions of the parameters, t and the scalars.

    `starts` are the initial values or guesses of the scalars that have any.
    """

    def __init__(
        self, defaults: Any, span: tuple[float, float], starts: Mapping[int, Node]
    ) -> None:
        self.defaults, self.span, self.starts = defaults, span, starts
        self.canonical = Canonical()

    def value(self, root: Node, params: Any, t: float, leaves: Any) -> float:
        """`leaves` gives the value of each unknown, or other variable, that the root holds."""
        form = self.canonical.of(root)
        variables = [p for p in walk([form], stop=is_leaf) if is_leaf(p) and p.uses & {"x", *STATE}]
        given = {TIME: t} | {leaf: leaves(leaf) for leaf in variables}
        with np.errstate(all="ignore"):
            return float(Evaluator(np, params).values([form], given)[0])

    def at_start(self, root: Node, params: Any = None) -> float:
        """Return NaN if a scalar has no value to start from."""
        params = self.defaults if params is None else params

        def start(leaf: Node) -> float:
            known = leaf.op == "scalar" and leaf.value in self.starts
            return self.at_start(self.starts[leaf.value], params) if known else np.nan

        return self.value(root, params, self.span[0], start)

    def coincide(self, first: Node, second: Node) -> bool:
        """Say whether two places are the same for any parameters, at any time.

        They must be sums of the same terms in t and the scalars. Only the constant factors of those
        are compared by their values, for parameters near the problem's own.
        """
        expander = Expander()
        a, b = ({core: c for c, core in expander.terms(root)} for root in (first, second))
        return all(self._equal(a.get(core, _ZERO), b.get(core, _ZERO)) for core in {*a, *b})

    def _equal(self, first: Node, second: Node) -> bool:
        forms = [self.canonical.of(root) for root in (first, second)]
        if forms[0] is forms[1]:
            return True
        if any(map(plain_switch, walk(forms))):  # min(a, b) equals a for some parameters only.
            return False
        rng = np.random.default_rng(0)

        def moved(value: Any) -> Any:
            return (value or 0.1) * rng.uniform(0.99, 1.01) if isinstance(value, float) else value

        trials = (jax.tree.map(moved, self.defaults) for _ in range(_TRIALS))
        values = [[self.at_start(root, params) for root in (first, second)] for params in trials]
        return all(np.isclose(a, b, rtol=1e-12, atol=0) for a, b in values)
