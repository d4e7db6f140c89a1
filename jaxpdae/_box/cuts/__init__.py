"""Cut cells: a finite-volume scheme for a box from which shapes are removed.

The staggered grid stays as it is. A *slot* is one unknown of a field, with the control volume
around it, and a field's *location* says along which axes its slots lie at cell centres (see
`grid.py`). A slot whose control volume is at least partly left is *alive*. It holds the value of
the smooth field at the slot's own place, even if that lies just outside the domain, and its
equation is the balance over the part that is left. All other slots are *idle*, and are held at a
constant.

The boundary that a cut makes is its *edge*, in three dimensions too. It is approximated by flat
pieces, the *walls*. An *aperture* is the open fraction of a face.

    depth, simplices, pieces    the level-set function, and the polyhedra that it cuts out
    pooling, geometry           volume fractions and apertures of each location's control volumes
    details, components         features that the samples miss; the connected components
    windows, edge               least-squares fits near the walls; the boundary values on them
    masked, stencils            differences that leave out idle slots; balances and integrals
    damping                     an artificial viscosity for the shortest waves near an edge
    reach                       the Jacobian's sparsity pattern

Beside this folder, `cut_rules.py` matches boundary conditions to fields, `balances.py` says which
derivatives are taken as flux balances, and `levels.py` which conditions fix a field's constant.

The geometry is computed by JAX from the parameters, at the start of each run. So a shape can change
without compiling again, and has derivatives.
"""
