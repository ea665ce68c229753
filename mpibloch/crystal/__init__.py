"""Cell, sites, symmetry and the crystal potential."""
