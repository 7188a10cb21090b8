"""The sphere: grids, harmonic and Legendre transforms. The only layer that imports ducc0."""
