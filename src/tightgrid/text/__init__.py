"""Files to documents to token windows."""
