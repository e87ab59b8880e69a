"""A shot as timed steps, the limits that they must keep, and the kernels that play them."""
