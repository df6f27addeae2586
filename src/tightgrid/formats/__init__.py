"""Checkpoints on disk: the native one, and one module for each export, which is made from a native one."""
