"""`--template`: a float GGUF from llama.cpp's converter gives the keys and the layout."""
