"""The limits that keep a damaged or endless file from taking all the memory or time. docs/text.md states them."""

MAX_ROW = 2**26  # characters in a line or a row, and in a stretch of a file that holds no text
MAX_DEPTH = 100  # levels of nesting in a row
MAX_EMPTY_ROWS = 10**6  # one after another
