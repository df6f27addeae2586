"""Two ranks on the loopback address."""

import json
import socket
from pathlib import Path

import forked
import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid.runtime.ranks import can_use_nccl

OPTIONS = {
    "preset": "best",
    "bits": 3.5,
    "samples": 16,
    "seq_len": 32,
    "candidates": 8,
    "distill": 1,
    "teacher_samples": 4,
}
LOOPBACK = {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1], "OMP_NUM_THREADS": "1"}
MORTAL = """
import os
from tightgrid.solver.gptq import proxy_static

def rule(*given):
    finished = any(name.startswith("block-0") for _, _, names in os.walk("out.partial") for name in names)
    if finished and os.environ.get("DIES") == os.environ.get("RANK", "alone"):
        os._exit(9)
    return proxy_static(*given)
"""
FAILING = """
import dataclasses, os, pathlib, sys, time
import torch
from tightgrid.runtime.ranks import joined

try:
    with joined(torch.device("cpu")) as ranks:
        assert dataclasses.replace(ranks, meets_on_host=True).total(torch.ones(1)) == 2
        if ranks.rank == int(sys.argv[1]):
            raise KeyError("its own")
        eval(sys.argv[2])
except KeyError:
    while not os.path.exists("ended"):  # as a notebook would, it lives on and holds the error
        time.sleep(0.02)
    print("its own")
except Exception as error:
    print(error)
    pathlib.Path("ended").touch()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(folder, words):
    """The real launcher. Where no CUDA forbids it, it forks its ranks, which saves each of them the slow imports."""
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    forking = ["--start-method=fork", "--run-path", Path(tightgrid.__file__).with_name("__main__.py")]
    program = ["--module", "tightgrid"] if torch.cuda.is_available() else forking
    return forked.run(*launch, *program, *words, folder=folder, module="torch.distributed.run", **LOOPBACK)


def two_ranks(words, **options):
    """Start both ranks with the variables that torchrun sets, so that each one's exit status and output are seen."""
    shared = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    started = [forked.start(*words, RANK=rank, LOCAL_RANK=rank, **shared | LOOPBACK | options) for rank in "01"]
    return [finish() for finish in started]


def test_a_rank_dies_the_run_goes_on_and_ends_close_to_one_ranks(tmp_path, llama):
    (tmp_path / "mortal.py").write_text(MORTAL)
    options = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    words = ["quantize", llama, "-o", "out", "--rule=mortal:rule", "--json", *options]
    survivor, dead = two_ranks(words, folder=tmp_path, DIES="1")
    assert (survivor.status, dead.status) == (2, 9)
    assert "give the same command again" in survivor.err
    assert not (tmp_path / "out").exists()
    done = torchrun(tmp_path, words)
    assert done.status == 0, done.err
    assert "Going on from the work" in done.err
    assert 3.4 < json.loads(done.out)["bits_per_weight"] <= 3.5
    tiny.quantize(llama, tmp_path / "alone", **OPTIONS)
    two, one = (tightgrid.evaluate(tmp_path / name, reference=llama, windows=32)["kl"] for name in ("out", "alone"))
    assert two == pytest.approx(one, rel=0.1)


@pytest.mark.parametrize(
    ("failing", "waiting"),
    [(0, "ranks.from_leader(int)"), (1, "ranks.total(torch.ones(1))"), (1, "ranks.gather(None)")],
)
def test_one_ranks_error_ends_the_others_while_its_process_lives(tmp_path, failing, waiting):
    (tmp_path / "failing.py").write_text(FAILING)
    ended = two_ranks([failing, waiting], folder=tmp_path, module="failing")
    assert ended[failing].out == "its own\n"
    assert ended[1 - failing].out.startswith("Another rank has stopped")


def test_nccl_is_only_for_ranks_that_each_have_a_gpu_of_their_own():
    assert can_use_nccl(["a", "b", "c"])
    assert not any(map(can_use_nccl, (["a", "a"], ["a", "b", "c", "c"], ["a", None], [None, None])))


def test_ranks_on_a_device_that_is_named_without_an_index(tmp_path, text, command):
    source = tiny.save(tmp_path / "source", hidden_size=32, intermediate_size=32, num_hidden_layers=1)
    words = ["quantize", source, "--calibration", text, "--preset=fast", "--samples=4", "--seq-len=64", "--json"]
    first, second = two_ranks([*words, "-o", tmp_path / "two", "--device", "emulated"], module="emulated")
    assert (first.status, second.status) == (0, 0), first.err + second.err
    alone = json.loads(command(*words, "-o", tmp_path / "one").out)
    assert json.loads(first.out)["check"]["kl"] == pytest.approx(alone["check"]["kl"], rel=0.2)


def test_ranks_fill_a_size_as_one_does(tmp_path, text, command):
    source = tiny.save(tmp_path / "source", hidden_size=256, num_hidden_layers=1, tie_word_embeddings=True)
    words = ["quantize", source, "--calibration", text, "--samples=33", "--seq-len=16", "--size=150kB", "--json"]
    words += ["--candidates=4", "--no-shrinkage"]
    first, second = two_ranks([*words, "-o", tmp_path / "two.gguf", "--measurements", tmp_path / "kept"])
    assert (first.status, second.status) == (0, 0), first.err + second.err
    assert command(*words, "-o", tmp_path / "one.gguf").status == 0
    assert 147_000 < json.loads(first.out)["file_bytes"] <= 150_000
    later = json.loads(command(*words, "-o", tmp_path / "later.gguf", "--measurements", tmp_path / "kept").out)
    assert not {"sensitivity", "allocation"} & later["phases"].keys()  # one rank takes what two have measured
    assert later["types"] == json.loads(first.out)["types"]
    kls = [
        tightgrid.evaluate(tmp_path / name, text, reference=source, seq_len=64, windows=16)["kl"]
        for name in ("two.gguf", "one.gguf", "later.gguf")
    ]
    assert kls[1:] == pytest.approx([kls[0]] * 2, rel=0.15)


COUNTING = """
import os
from tightgrid.solver.gptq import minmax

def rule(group, grid):
    with open(f"rows-{os.environ.get('RANK', 'alone')}", "a") as file:
        print(len(group.weights), file=file)
    return minmax(group, grid)
"""


def test_ranks_split_the_experts(tmp_path, text):
    source = tiny.save(tmp_path / "source", "mixtral", num_local_experts=6)
    (tmp_path / "counting.py").write_text(COUNTING)
    words = ["quantize", source, "--calibration", text, "--samples=8", "--seq-len=64", "--json", "--no-fisher"]
    words += ["--bits=4", "--group-size=-1", "--rule=counting:rule", "--ignore=self_attn"]
    first, second = two_ranks([*words, "-o", "two"], folder=tmp_path)
    alone = forked.run(*words, "-o", "one", folder=tmp_path)
    assert (first.status, second.status, alone.status) == (0, 0, 0), first.err + second.err + alone.err
    solved = {who: (tmp_path / f"rows-{who}").read_text().split() for who in ("0", "1", "alone")}
    assert len(solved["0"]) == len(solved["1"]) == len(solved["alone"]) / 2 == 12
    assert json.loads(first.out)["check"]["kl"] == pytest.approx(json.loads(alone.out)["check"]["kl"], rel=0.2)


def test_ranks_on_a_device_give_the_types_and_cache_scales_that_one_does(tmp_path, llama, text, command):
    words = ["quantize", llama, "--calibration", text, "--samples=4", "--seq-len=32", "--candidates=4", "--json"]
    words += ["--format=compressed-tensors", "--size=1MB", "--among=NVFP4,FP8", "--tensor-type=o_proj=F32"]
    words += ["--kv-cache=fp8", "--no-mixed-precision", "--preset=fast"]
    first, second = two_ranks([*words, "-o", tmp_path / "two", "--device", "emulated"], module="emulated")
    assert (first.status, second.status) == (0, 0), first.err + second.err
    assert json.loads(first.out)["types"] == json.loads(command(*words, "-o", tmp_path / "one").out)["types"]
    two, one = (load_file(tmp_path / name / "model.safetensors") for name in ("two", "one"))
    scales = [name for name in one if name.endswith(("k_scale", "v_scale"))]
    assert len(scales) == 4 and all(two[name] == one[name] != 1 for name in scales)
