"""The searches for an ion with several modes."""
