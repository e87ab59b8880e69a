"""The optical table: its true values, the light that it makes, and the ion in that light."""
