"""The processor time that llama-bench, from the PATH, takes for a token on one thread."""

import resource
import shutil
import subprocess
import sys
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

Key = TypeVar("Key", bound=Hashable)


class Trial(NamedTuple):
    file: Path
    prompt: int = 0  # tokens that are read at once
    decoded: int = 0  # tokens that are read one by one
    repeats: int = 1
    repacks: bool = True  # llama.cpp may rearrange the weights as it loads them, for a faster product


def _seconds(trial: Trial, repeats: int) -> float:
    options = {"-m": trial.file, "-p": trial.prompt, "-n": trial.decoded, "-r": repeats, "-t": 1, "-ngl": 0}
    options |= {} if trial.repacks else {"--repack": 0}
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = ["llama-bench", "--no-warmup", *(str(word) for pair in options.items() for word in pair)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"llama-bench failed on {trial.file}:\n{done.stderr}")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start


def seconds_a_token(trials: Mapping[Key, Trial], rounds: int, pick: Callable[[list[float]], float]) -> dict[Key, float]:
    """The trials take turns, so that other work on the machine favours none. `pick` chooses among each one's rounds.

    A run with one repeat is subtracted from a longer one, which leaves out loading and warming up.
    """
    if not shutil.which("llama-bench"):
        sys.exit("llama.cpp's llama-bench is not on the PATH")
    short, long = ({key: list[float]() for key in trials} for _ in range(2))
    for _ in range(rounds):
        for key, trial in trials.items():
            short[key].append(_seconds(trial, 1))
            long[key].append(_seconds(trial, 1 + trial.repeats))
    return {
        key: (pick(long[key]) - pick(short[key])) / (t.repeats * (t.prompt + t.decoded)) for key, t in trials.items()
    }
