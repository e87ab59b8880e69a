"""The optimisers. `optimize` is the way in; the searches load SciPy, and so on first use."""
