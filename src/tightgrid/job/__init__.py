"""A whole command: plan (every check), execute (the passes, in order), publish (convert, check, move)."""
