"""Where work happens, and nothing of quantizing: ranks, memory, the journal, and windows on their way."""
