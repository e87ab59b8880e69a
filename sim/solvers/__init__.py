"""A schedule goes in, and Fock populations come out."""
