"""Reading files, data sets and rows in memory as documents, and cutting those into windows of tokens."""
