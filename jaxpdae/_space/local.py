"""What a stencil sees from one node."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from .._compiler.listing import traced_once
from .._problem.form import Point, Values

Window = dict[int, Values]
"""Offset from the node -> one scalar for each field."""


@dataclass(frozen=True)
class Local:
    t: Any
    params: Any
    mesh: dict[str, Any]  # by offset; on elements, whole arrays
    ranges: Values  # how far each field has varied so far
    sizes: Values
    u: Window
    ut: Window
    held: Window  # a second state that is not differentiated
    frozen: bool = False  # coefficients are taken from `held`
    jumps: bool = False  # the data may jump in x
    faces: dict[tuple[Hashable, int], Any] = field(default_factory=dict)  # by name and offset
    scalars: Values = ()
    scalar_sizes: Values = ()
    margins: Values = ()  # of the fields and the scalars; negative where switches stay sharp
    memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def but(self, **changes: Any) -> "Local":
        stale: dict[str, Any] = {"faces": {}} if changes.keys() - {"ut"} else {}
        return replace(self, **stale | changes)

    def mass_at(self, u: Window) -> "Local":
        """The same place at another state, to read its mass: the faces have no part in that."""
        return self.but(u=u, faces=self.faces)

    def at_face(self, name: Hashable, s: int, compute: Callable[[], Any]) -> Any:
        """Return a value of the face after node s: ready made if it is, else computed here."""
        return self.faces[name, s] if (name, s) in self.faces else compute()

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Share work among the rows of a node."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    def point(self, x: Any, u: Values, **slots: Any) -> Point:
        return self.completed(Point(None, x, u, **slots))

    def completed(self, point: Point) -> Point:
        """Add to a point what is the same at all places."""
        sizes = (*self.sizes, *self.scalar_sizes)
        return point._replace(t=self.t, sizes=sizes, s=self.scalars, margins=self.margins)

    def rates_of(self, stencil: Callable[["Local"], Any], *names: str) -> Callable[..., Any]:
        """Return a stencil's derivative, as a function of directions for some of t, u and ut."""
        start = tuple(getattr(self, name) for name in names)
        moved = traced_once(
            lambda *at: stencil(self.but(**dict(zip(names, at, strict=True)))), *start
        )

        def rate(*direction: Any) -> Any:
            direction = jax.tree.map(lambda a, like: jnp.full_like(like, a), direction, start)
            return jax.jvp(moved, start, direction)[1]

        return rate

    def rate_of(self, stencil: Callable[["Local"], Any], **direction: Any) -> Any:
        return self.rates_of(stencil, *direction)(*direction.values())

    @property
    def coefficients(self) -> "Local":
        """The same place, with the state that coefficients are taken from."""
        return self.once("held", lambda: self.but(u=self.held)) if self.frozen else self

    def slope(self, s: int) -> Values:
        """Return the difference quotient between the nodes s and s + 1."""
        pairs, scale = zip(self.u[s], self.u[s + 1], strict=True), self.mesh["1/h"][s]
        return self.once(("slope", s), lambda: tuple((b - a) * scale for a, b in pairs))

    def between(self, s: int, share: float) -> Values:
        """Return the fields `share` of the way from node s to node s + 1."""
        return blend(self.u[s], self.u[s + 1], share)

    def frozen_at(self, s: int, share: float = 0.0) -> Values | None:
        return self.coefficients.between(s, share) if self.frozen else None


Stencil = Callable[[Local], Any]


def blend(a: Values, b: Values, share: Any) -> Values:
    if isinstance(share, float) and share in (0.0, 1.0):
        return b if share else a
    return tuple(p + share * (q - p) for p, q in zip(a, b, strict=True))
