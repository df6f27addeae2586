import json
from pathlib import Path

import needs
import on_ray
import pytest

from tightgrid.studies import cluster

NODE = {"CPU": 16, "GPU": 2, "memory": 48 * 2**30, "object_store_memory": 16 * 2**30}


@pytest.mark.parametrize(("runs", "cpus"), [(100, 1), (8, 3), (1, 8)])
def test_few_runs_get_more_cpus_but_fit_on_every_node(runs, cpus):
    assert cluster.cpus_for_each([NODE, {"CPU": 8}, {"memory": 1}], runs) == cpus


@pytest.mark.parametrize(("cpus", "gpu", "gigabytes"), [(1, False, 4), (4, False, 16), (16, False, 64), (1, True, 32)])
def test_the_runs_on_a_node_divide_its_memory(cpus, gpu, gigabytes):
    assert cluster.memory_share(NODE, cpus, gpu) == gigabytes * 2**30


@needs.package("ray")
def test_a_run_plans_for_its_share_and_gets_a_larger_one_if_it_must(monkeypatch):
    resources = {"CPU": 2, "memory": 2**27, "object_store_memory": 2**27}
    monkeypatch.setenv("RAY_OVERRIDE_RESOURCES", json.dumps(resources))
    monkeypatch.setenv("PYTHONPATH", str(Path(on_ray.__file__).parent), prepend=":")
    home, runs = Path.home(), {"small": {"least": 0}, "large": {"least": 2**27 + 1}}
    found = dict(cluster.on_ray("local", on_ray.planned, runs, gpu=False))
    assert found == {"small": (2**27, home, True), "large": (2**28, home, True)}
    assert Path.home() == home
