import errno
import os
import re
import shutil
from pathlib import Path

import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.machine import cgroup_room, free_memory

CPU = torch.device("cpu")
GB = 10**9


@pytest.mark.parametrize("options", [{"group_size": 48}, {"group_size": 24, "groups": "ordered"}], ids=str)
def test_a_model_too_large_for_memory_gets_the_same_result_one_block_at_a_time(tmp_path, llama, text, options):
    options |= {"bits": 2, "samples": 16, "distill": 2, "drift": 0.5, "mixed_precision": False, "calibration": text}
    options |= {"candidates": 8}
    least = tiny.quantize(llama, tmp_path / "out", dry_run=True, **options).least_memory
    for name, spare in (("whole", GB), ("streamed", 1000)):
        forecast = tiny.quantize(llama, tmp_path / name, max_memory=least + spare, dry_run=True, **options)
        summary = tiny.quantize(llama, tmp_path / name, max_memory=least + spare, **options)
        assert ("on disk" in forecast.passes["sweep"]) == (name == "streamed")
        assert ("by block" in forecast.passes["distill"]) == (name == "streamed")
        assert "took the KL" in summary.notes[-1] and "was kept" not in summary.notes[-1]
    torch.testing.assert_close(*(load_file(tmp_path / name / "model.safetensors") for name in ("whole", "streamed")))


def write_tree(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")
    return root


def test_the_tightest_control_group_above_the_process_counts_less_what_is_in_use(tmp_path):
    job = "sys/fs/cgroup/slurm/job_7"
    files = {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        "sys/fs/cgroup/slurm/memory.max": 64 * GB,
        f"{job}/memory.max": 8 * GB,
        f"{job}/memory.high": "max",
        f"{job}/memory.current": 7 * GB,
        f"{job}/memory.stat": f"anon {2 * GB}\nactive_file {GB}\ninactive_file {4 * GB}",
        f"{job}/step_0/memory.max": "max",
    }
    assert sorted(cgroup_room(write_tree(tmp_path, files))) == [6 * GB, 64 * GB]


def test_the_older_control_groups_and_a_container_that_sees_only_its_own(tmp_path):
    files = {
        "proc/self/cgroup": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 4 * GB,
        "sys/fs/cgroup/memory/memory.usage_in_bytes": 3 * GB,
        "sys/fs/cgroup/memory/memory.stat": f"total_inactive_file {2 * GB}",
    }
    assert list(cgroup_room(write_tree(tmp_path, files))) == [3 * GB]


def test_the_ranks_of_a_machine_share_its_memory(monkeypatch):
    alone = free_memory(CPU)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "1000000")
    held = free_memory(CPU)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert free_memory(CPU) - held == pytest.approx((alone - held) / 4, rel=0.3)
    assert free_memory(CPU, 1234) == 1234


GREEDY = """
import os, torch
from tightgrid.solver.gptq import minmax
calls = []
def rule(*given):
    calls.append(1)
    if len(calls) == 6: torch.empty(2**60, dtype=torch.uint8)
    return minmax(*given)
"""


def test_running_out_names_the_way_out_which_keeps_the_finished_work(tmp_path, llama, text, command, monkeypatch):
    (tmp_path / "greedy.py").write_text(GREEDY)
    monkeypatch.syspath_prepend(tmp_path)
    words = ["quantize", llama, "-o", tmp_path / "out", "--calibration", text, "--rule=greedy:rule", "--group-size=-1"]
    words += ["--preset=fast", "--distill=1", "--samples=4", "--seq-len=64"]
    failed = command(*words)
    assert (failed.status, failed.err.splitlines()[-1][:21]) == (2, "Error: Out of memory.")
    done = command(*words, *re.search(r"--max-memory \S+", failed.err)[0].split())
    assert (done.status, "Going on from the work" in done.err) == (0, True)
    assert len(__import__("greedy").calls) == 6 + 4  # the first block was not solved again


def test_running_out_inside_a_models_own_code_is_not_blamed_on_the_model(tmp_path, llama):
    def allocate(*_):
        torch.empty(2**60, dtype=torch.uint8)

    with torch.nn.modules.module.register_module_forward_pre_hook(allocate):
        with pytest.raises(TightgridError, match="^Out of memory"):
            tiny.quantize(llama, tmp_path / "out")
        with pytest.raises(TightgridError, match="^Out of memory"):
            tightgrid.evaluate(llama, reference=llama)


def in_use(path):
    """Files at or under `path` that this process has open or mapped."""
    handles = [os.path.realpath(handle) for handle in Path("/proc/self/fd").iterdir()]
    names = [*handles, *(line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines())]
    return [name for name in names if f"{name.removesuffix(' (deleted)')}/".startswith(f"{path}/")]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's lists of open files")
@pytest.mark.parametrize("format", ["native", "compressed-tensors", "mlx", "gguf"])
def test_no_folder_is_moved_or_removed_while_a_file_in_it_is_open(tmp_path, llama, text, format, monkeypatch):
    """Windows and NFS refuse that."""

    def strictly(change):
        def call(path, *arguments, **options):
            if busy := in_use(path):
                raise OSError(errno.EBUSY, "Device or resource busy", busy[0])
            return change(path, *arguments, **options)

        return call

    options = {"calibration": text, "format": format, "distill": 1, "rotate": "fused"}
    least = tiny.quantize(llama, tmp_path / "out", dry_run=True, **options).least_memory
    monkeypatch.setattr(shutil, "rmtree", strictly(shutil.rmtree))
    monkeypatch.setattr(os, "rename", strictly(os.rename))
    tiny.quantize(llama, tmp_path / "out", max_memory=least + 1000, **options)
    assert {path.name for path in tmp_path.iterdir()} - {"out.Modelfile"} == {"out"}
