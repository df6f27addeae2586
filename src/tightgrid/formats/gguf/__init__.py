"""GGUF, the one file that llama.cpp reads."""
