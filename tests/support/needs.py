"""What some tests need and a machine may lack. Without it a test is skipped, but in CI it fails."""

import importlib
import importlib.util
import os
from functools import cache

import huggingface_hub
import pytest

DISTILGPT2 = "distilbert/distilgpt2"


def lacking(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def package(name):
    """A mark for the tests that need this package."""
    is_skipped = not importlib.util.find_spec(name) and not os.environ.get("CI")
    return pytest.mark.skipif(is_skipped, reason=f"the {name} package is not installed")


def module(name):
    """Import a module that a whole file of tests needs."""
    if not importlib.util.find_spec(root := name.partition(".")[0]):
        lacking(f"the {root} package is not installed")
    return importlib.import_module(name)


def distilgpt2():
    """The real model's name on the hub. Nothing is downloaded yet."""
    if not os.environ.get("CI") and not _can_fetch(DISTILGPT2, "model.safetensors"):
        lacking(f"{DISTILGPT2} is not in the cache, and the hub cannot be reached")
    return DISTILGPT2


@cache
def _can_fetch(name, file):
    if isinstance(huggingface_hub.try_to_load_from_cache(name, file), str):
        return True
    try:
        huggingface_hub.get_hf_file_metadata(huggingface_hub.hf_hub_url(name, file))
    except Exception:  # the error's class depends on the hub client's version
        return False
    return True
