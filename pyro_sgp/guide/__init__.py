"""The structured guide q(u) Π_b q(f_b|u): its algebra, its distributions and its integrals."""
