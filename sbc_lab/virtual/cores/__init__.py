"""What runs a kernel on the virtual crate."""
