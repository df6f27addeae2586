"""What Ollama needs beside a GGUF, since it does not read the chat template in the file."""
