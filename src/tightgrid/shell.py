"""Commands that we print for the user to paste."""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable

_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:./\\-]+")


def command_line(words: Iterable[str], platform: str = sys.platform) -> str:
    """The words, quoted for the platform's shell."""
    return " ".join(map(_for_windows, words)) if platform == "win32" else shlex.join(words)


def _for_windows(word: str) -> str:
    """The library quotes only for spaces, but the shell also reads characters such as & and ( outside quotes."""
    escaped = subprocess.list2cmdline([word])
    if escaped.startswith('"') or _PLAIN_ON_WINDOWS.fullmatch(word):
        return escaped
    last_backslashes = escaped[len(escaped.rstrip("\\")) :]  # unless doubled, they would escape the closing quote
    return f'"{escaped}{last_backslashes}"'
