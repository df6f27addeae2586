"""Exports that are Hugging Face model folders, under the names that the source has on disk."""
