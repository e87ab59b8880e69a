"""Several modes at once, built on the solvers of one."""
