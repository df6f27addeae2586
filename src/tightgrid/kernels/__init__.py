"""Compiled CPU loops. Each has a plain torch twin, which serves other devices and is its test oracle."""
