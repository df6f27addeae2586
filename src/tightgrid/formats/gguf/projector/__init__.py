"""The `mmproj` file, from which llama.cpp runs the vision and audio parts of a model."""
