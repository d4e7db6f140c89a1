"""Which derivatives in an equation are balances over a cut cell, and which are slopes.

In a whole cell the two are the same difference. In a cut one, the derivative of a flux must be what
crosses its open faces and its walls, over its volume: that conserves, and brings in the conditions.
But in a sliver this quotient is no slope that could be squared, so all others are taken from the
slots that are alive. The pass here turns the former into nodes "balance".

A velocity is an exception. It stands for the flow through a face, and is pushed by the difference
of the two pressures beside that. We call it a *link*, and give it the volume that lies behind the
face's open part. Its push is then the transpose of the divergence, and balances gravity exactly.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

from .._graph.nodes import FUNCTIONALS, Node, node, number, walk, with_args
from .._graph.terms import factors_of, is_product, is_sum, product_of
from .roles import Location, Roles, Use, flipped

BETWEEN_CELLS = ("correction", "damping")
"""The fluxes that the scheme adds, none of which crosses a wall."""


class Flux(NamedTuple):
    """A flux as a product of two factors, either of which may be missing."""

    leaning: Node | None  # taken at the centroid of the face's open part
    upright: Node | None  # taken at the whole face's centre, where upwinding expects it


class Balance(NamedTuple):
    axis: int
    radial: bool
    flux: Flux
    borrows: bool  # it holds slopes whose slots may be idle at an open face


def has_viscosity(roles: Roles, j: int) -> bool:
    return any(len(use.axes) > 1 for use in roles.held_by(j))


def links_of(roles: Roles) -> dict[int, int]:
    """Return the axis of each link. A solid's displacement is none, if its pressure diffuses."""
    found = {}
    for j in (j for j in range(roles.size) if not all(roles.locations[j])):
        for partner, axis in roles.partners(j):
            if partner in roles.multipliers or not has_viscosity(roles, j):
                found[j] = axis
    return found


def _fields(root: Node) -> set[int]:
    parts = walk([root], stop=lambda part: part.op in FUNCTIONALS)
    return {part.value for part in parts if part.op == "field"}


def _rewritten(root: Node, change: Callable[[Node, bool], Node], scaled: bool = False) -> Node:
    """Change each derivative that is only added and multiplied.

    `change` is also told whether a factor varies.
    """
    if not root.order:
        return root
    if root.op == "d":
        return change(root, scaled)
    if root.op in ("dt", "neg") or is_sum(root):
        return with_args(root, [_rewritten(arg, change, scaled) for arg in root.args])
    if is_product(root):
        factors = factors_of(root)
        highest = [k for k, (_, part) in enumerate(factors) if part.order == root.order]
        if len(highest) == 1 and factors[k := highest[0]][0] == "*":
            scaled |= any(part.uses for _, part in factors[:k] + factors[k + 1 :])
            factors[k] = "*", _rewritten(factors[k][1], change, scaled)
            return product_of(factors)
    return root


def unbalanced(root: Node) -> bool:
    """Say whether an equation has a second derivative that cannot be a balance."""
    return _rewritten(root, lambda part, _: number(1)).order > 1


def split(flux: Node, carried: Collection[int]) -> Flux:
    """Keep the `carried` fields at a face's centre, as leaning would undo their upwinding."""
    if not _fields(flux) & set(carried):
        return Flux(flux, None)
    factors = factors_of(flux)
    own = [factor for factor in factors if _fields(factor[1]) & set(carried)]
    others = [factor for factor in factors if factor not in own]
    if any(part.order for _, part in own) or not any(part.uses for _, part in others):
        return Flux(None, flux)
    return Flux(product_of(others), product_of(own))


def is_natural(operand: Location, axis: int, host: Location, link: int | None) -> bool:
    """Say whether a difference is wanted only where both of its slots are alive."""
    return operand == host or (link == axis and flipped(operand, axis) == host)


def borrows(roles: Roles, flux: Node, faces: Location, host: Location) -> bool:
    for part in (part for part in walk([flux]) if part.op == "d" and part.order):
        inner, axis = part.args[0], part.value[0]
        operand = flipped(faces, axis)
        if operand != host and (inner.op != "field" or roles.locations[inner.value] == operand):
            return True
    return False


def balanced(roles: Roles, root: Node, j: int | None, carried: Collection[int]) -> Node:
    """Return field j's equation, or for None an integrand, with its balances marked.

    `carried` are the fields that are upwinded, and the velocities of flows.
    """
    host = (True,) * len(roles.box.axes) if j is None else roles.locations[j]
    link, viscous = links_of(roles).get(-1 if j is None else j), False
    shows = j is None  # The equation only gives a name to some slopes.
    if j is not None:
        viscous = has_viscosity(roles, j)
        shows = {u for u in roles.held_by(j) if u.row == j} == {Use(j)} and not roles.partners(j)

    def is_slope(part: Node, scaled: bool) -> bool:
        inner, (axis, radial) = part.args[0], part.value
        held = _fields(inner)
        if part.order > 1 or inner.op in BETWEEN_CELLS:
            return False
        on_faces = all(roles.locations[k] == flipped(host, axis) for k in held)
        if link is not None and (not viscous or (on_faces and axis == link)):
            return True
        if j is None and on_faces:
            return False
        if shows or inner.op != "field" or radial:
            return shows
        return scaled if held == {j} else not (viscous or on_faces)

    def change(part: Node, scaled: bool) -> Node:
        if is_slope(part, scaled):
            return part
        inner, (axis, radial) = part.args[0], part.value
        flux = split(inner, {j} & set(carried) if j is not None else ())
        if inner.op in BETWEEN_CELLS or (link is not None and not inner.order):
            flux = Flux(None, inner)
        elif link is not None:
            flux = Flux(inner, None)
        takes = borrows(roles, inner, flipped(host, axis), host)
        return replace(part, op="balance", value=Balance(axis, radial, flux, takes))

    return _rewritten(root, change)


def with_carried(root: Node, locations: list[Location]) -> Node:
    """Mark each product of a velocity and a slope along it, which upwinding has not marked."""
    if root.op == "neg" or is_sum(root):
        return with_args(root, [with_carried(arg, locations) for arg in root.args])
    if not is_product(root):
        return root
    factors = [(sign, with_carried(part, locations)) for sign, part in factors_of(root)]
    slopes = [f for f in factors if f[1].order]
    if len(slopes) == 1 and slopes[0][0] == "*" and (slope := slopes[0][1]).op == "d":
        axis, radial = slope.value
        for mover in (f for f in factors if f[0] == "*" and f[1].op == "field"):
            if slope.args[0].op == "field" and not (radial or locations[mover[1].value][axis]):
                factors.remove(mover)
                factors[factors.index(slopes[0])] = (
                    "*",
                    node("carried", mover[1], slope, value=axis),
                )
                break
    return product_of(factors)
