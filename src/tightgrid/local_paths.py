"""Keeping the paths of the user's machine out of results, which are often published."""

import re

_OPENING = r"file:/+|[A-Za-z]:[\\/]+|\\\\|~\w*[\\/]"
_PART = r"[^\s\\/:*?\"'`<>|()\[\]{},;]+"
_WHOLE = re.compile(rf"{_OPENING}|\.\.?[\\/]|/[^/\s]")
# In prose a slash is common, so a POSIX path must have two parts and follow no word. Routes of web interfaces and the
# system's own folders say nothing about the user. Trainer links a local base model as https://huggingface.co//PATH.
_IN_PROSE = re.compile(
    rf"(?<![\w/\\.<*~])(?:{_OPENING}|(?:https://huggingface\.co/(?:datasets/)?)?"
    rf"/(?!(?:v\d|api|usr|bin|dev)/){_PART}/)(?:{_PART}(?: {_PART}){{0,2}}[\\/]+(?={_PART}))*({_PART})?[\\/]?"
)


def is_local_path(value: str) -> bool:
    """Whether a whole value, such as a setting's, is a path on some machine. A hub name and a URL are not."""
    return bool(_WHOLE.match(value))


def last_part(path: str) -> str:
    """The name of the file or folder, whichever system wrote the path."""
    return re.split(r"[\\/]", path.rstrip("\\/"))[-1]


def without_paths(prose: str) -> str:
    """Each absolute path in a message or a page is cut down to its last part."""
    return _IN_PROSE.sub(lambda found: found[1] or "", prose)
