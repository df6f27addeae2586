"""Quantizing one matrix: tensors in, codes out, with no model and no file. Start with gptq.py."""
