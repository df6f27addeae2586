"""A study's runs, spread over a Ray cluster."""

import os
import pickle
import secrets
import site
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError, TooLittleMemory, first_line, optional

Node = dict[str, float]  # its resources, by Ray's names
Environment = dict[str, str | None]  # None stands for a variable that is not set
_HOMES = ("HOME", "USERPROFILE")


def cpus_for_each(nodes: list[Node], runs: int) -> int:
    """The CPUs that a run asks for at first: an even part of the cluster's, but few enough to fit on every node."""
    counts = [int(node["CPU"]) for node in nodes if node.get("CPU", 0) >= 1]
    return max(1, min([sum(counts) // runs, *counts]))


def memory_share(node: Node, cpus: int, gpu: bool) -> int:
    """A run has the part of its node's memory that it has of the CPUs, or of the GPUs if there are fewer of those."""
    at_once = min(node["CPU"] // cpus, node["GPU"]) if gpu else node["CPU"] / cpus
    return int((node["memory"] + node.get("object_store_memory", 0)) / at_once)  # runs leave that store almost empty


def on_ray(
    address: str, experiment: Callable[..., Any], pending: dict[Path, dict[str, Any]], gpu: bool
) -> Iterator[tuple[Path, Any]]:
    """Yield each pending run's key and result as it finishes.

    A run whose share of memory is too small starts again with twice the CPUs, until it has a whole node. Every node
    needs tightgrid installed, and any local files at the same paths.
    """
    with _connected(address) as (ray, home):
        if gpu and not ray.cluster_resources().get("GPU"):
            raise TightgridError(f"The Ray cluster at {address} has no GPU for --device cuda.")
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        first, most = (1, 1) if gpu else (cpus_for_each(nodes, len(pending)), max(n.get("CPU", 0) for n in nodes))
        remote, waiting = ray.remote(_run), {}

        def start(place: Path, cpus: int) -> None:
            call = pickle.dumps((experiment, pending[place]))
            task = remote.options(num_cpus=cpus, num_gpus=int(gpu)).remote(call, os.getcwd(), home, cpus, gpu)
            waiting[task] = place, cpus

        for place in pending:
            start(place, first)
        while waiting:
            (done,), _ = ray.wait(list(waiting))
            place, cpus = waiting.pop(done)
            try:
                yield place, ray.get(done)
            except ray.exceptions.RayError as error:
                cause = getattr(error, "cause", error)
                if isinstance(cause, TooLittleMemory) and cpus < int(most):
                    start(place, min(2 * cpus, int(most)))
                    continue
                raise TightgridError(f"A run on Ray failed: {first_line(cause)}. Finished runs are kept.") from error


@contextmanager
def _connected(address: str) -> Iterator[tuple[Any, Environment]]:
    """Yields Ray, and what each run must set in its environment to have the user's home folder."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if is_local := address == "local":
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # on Linux too, this keeps Ray on loopback
        if "RAY_AUTH_TOKEN_PATH" not in os.environ:
            # Ray would keep its token in the home folder below, where this process's next cluster does not find it.
            os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex())
    ray = optional("ray", "--ray")
    with ExitStack() as stack:
        home: Environment = {}
        if is_local:
            # Even with its statistics off, Ray asks the clouds' metadata addresses where it runs, unless its home
            # folder describes a cluster. It has no option for that, so it starts with such a folder of its own.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
            (folder / "ray_bootstrap_config.yaml").write_text("{}", "utf-8")
            home = _set_environment({"PYTHONUSERBASE": site.getuserbase(), **dict.fromkeys(_HOMES, str(folder))})
        stack.callback(ray.shutdown)
        try:
            options = {"include_dashboard": False} if is_local else {}
            ray.init(address, logging_level="error", log_to_driver=False, **options)
        except (ConnectionError, ValueError) as error:
            raise TightgridError(f"Cannot reach Ray at {address}: {first_line(error)}.") from error
        finally:
            _set_environment(home)
        yield ray, home


def _set_environment(values: Environment) -> Environment:
    """Returns the values that the variables had before."""
    before = {name: os.environ.pop(name, None) for name in values}
    os.environ.update({name: value for name, value in values.items() if value is not None})
    return before


def _run(call: bytes, folder: str, home: Environment, cpus: int, gpu: bool) -> Any:
    """Libraries find their caches as they are imported, so the call is unpickled only once the home is the user's."""
    _set_environment(home)
    if os.path.isdir(folder):  # so that relative paths mean what they meant to the user
        os.chdir(folder)
    import ray

    from tightgrid.machine import within_share

    here = ray.get_runtime_context().get_node_id()
    (node,) = (each["Resources"] for each in ray.nodes() if each["NodeID"] == here)
    experiment, arguments = pickle.loads(call)
    with within_share(memory_share(node, cpus, gpu)):
        return experiment(**arguments)
