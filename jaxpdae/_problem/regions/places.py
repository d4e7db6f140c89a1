"""The values of the regions' ends, and of other places, as far as they are known before a run."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..._graph.bounds import Evaluator
from ..._graph.canonical import Canonical, is_leaf
from ..._graph.nodes import STATE, TIME, Node, walk

_TRIALS = 3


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
        """Say whether two places are the same for any parameters, at any time."""
        return first is second or all(self._agree((first, second), k) for k in range(_TRIALS))

    def _agree(self, roots: Sequence[Node], seed: int) -> bool:
        rng = np.random.default_rng(seed)

        def moved(value: Any) -> Any:
            if not isinstance(value, float):
                return value
            return (value or 0.1) * rng.uniform(0.99, 1.01)

        params, t = jax.tree.map(moved, self.defaults), rng.uniform(*self.span)
        drawn: dict[Node, float] = {}
        a, b = (
            self.value(root, params, t, lambda leaf: drawn.setdefault(leaf, rng.uniform(1, 2)))
            for root in roots
        )
        return bool(np.isclose(a, b, rtol=1e-12, atol=0))
