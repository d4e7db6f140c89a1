"""Cut cells: a box from which shapes are removed.

The grid and its slots stay as they are. A slot whose cell keeps any of its volume is *alive*, and
holds the value of the smooth field at the slot's own place, even if that lies just beyond the
edge. Its equation is the balance of what is left of the cell. All other slots are idle.

    depth, simplices, pieces    from the comparisons to the pieces of each half cell
    pooling, windows, geometry  volumes and apertures; the fits that reach the edge; all of it
    edge, reach                 the values on the edge; the Jacobian's pattern
    damping                     of the shortest waves, which an edge would amplify
    masked, stencils            slopes that leave out idle slots; balances and integrals

Beside this folder, `cut_rules.py` says which condition closes which field, and `balances.py` which
derivatives are balances. Those need no grid.

The geometry is computed by JAX from the parameters, at the start of each run. So a shape can
change without compiling again, and has derivatives.
"""
