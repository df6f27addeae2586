"""A study's runs, spread over a Ray cluster."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError, first_line, optional


def on_ray(
    address: str, experiment: Callable[..., Any], pending: dict[Path, dict[str, Any]], gpu: bool
) -> Iterator[tuple[Path, Any]]:
    """Yield each pending run's key and result as it finishes.

    Every node needs tightgrid installed, and any local files at the same paths.
    """
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = optional("ray", "--ray")
    try:
        ray.init(
            address,
            logging_level="error",
            log_to_driver=False,
            **({"include_dashboard": False} if address == "local" else {}),
        )
    except (ConnectionError, ValueError) as error:
        raise TightgridError(f"Cannot reach Ray at {address}: {first_line(error)}.") from error
    try:
        if gpu and not ray.cluster_resources().get("GPU"):
            raise TightgridError(f"The Ray cluster at {address} has no GPU for --device cuda.")
        remote, here = ray.remote(num_gpus=int(gpu))(_in_folder), os.getcwd()
        waiting = {remote.remote(here, experiment, arguments): place for place, arguments in pending.items()}
        while waiting:
            (done,), _ = ray.wait(list(waiting))
            try:
                yield waiting.pop(done), ray.get(done)
            except ray.exceptions.RayError as error:
                cause = getattr(error, "cause", error)
                raise TightgridError(f"A run on Ray failed: {first_line(cause)}. Finished runs are kept.") from error
    finally:
        ray.shutdown()


def _in_folder(folder: str, experiment: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    if os.path.isdir(folder):  # so that relative paths mean what they meant to the user
        os.chdir(folder)
    return experiment(**arguments)
