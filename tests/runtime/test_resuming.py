import logging
import resource
import signal
import sys
from contextlib import contextmanager

import forked
import pytest
import tiny

import tightgrid
from tightgrid import TightgridError, progress
from tightgrid.runtime import workspace
from tightgrid.runtime.destination import Destination

EVERYTHING = {"preset": "best", "bits": 3.6, "distill": 2, "teacher_samples": 2}


@contextmanager
def watching(stop_at=None):
    """Counts the steps that the progress display is told of, and stops the run at one of them."""
    steps = []

    @contextmanager
    def display(description, total):
        def advance():
            steps.append(description)
            if (description, steps.count(description)) == stop_at:
                raise KeyboardInterrupt

        yield advance

    before = progress.show_with(display)
    try:
        yield steps
    finally:
        progress.show_with(before)


def stop(stop_at, *arguments, **options):
    with watching(stop_at), pytest.raises(KeyboardInterrupt):
        tiny.quantize(*arguments, **options)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, llama):
    folder = tmp_path_factory.mktemp("unbroken")
    tiny.quantize(llama, folder, **EVERYTHING)
    return tiny.files(folder)


@pytest.mark.parametrize(
    "stop_at",
    [
        ("Writing text", 5),
        ("Measuring damage", 1),
        ("Quantizing blocks", 1),
        ("Distilling", 5),
        ("Checking the result", 1),
    ],
)
def test_a_stopped_run_ends_with_the_bytes_of_an_unbroken_one(tmp_path, llama, unbroken, stop_at, monkeypatch):
    monkeypatch.setattr(workspace, "SAVE_EVERY", -1)
    monkeypatch.setattr(workspace, "SAVE_SHARE", -1)
    stop(stop_at, llama, tmp_path / "out", **EVERYTHING)
    assert not (tmp_path / "out").exists()
    with watching() as steps:
        tiny.quantize(llama, tmp_path / "out", **EVERYTHING)
    assert tiny.files(tmp_path / "out") == unbroken
    assert ("Measuring sensitivity" in steps) == (stop_at[0] == "Writing text")
    assert steps.count("Distilling") == {"Distilling": 3, "Checking the result": 0}.get(stop_at[0], 8)
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_tuning_from_disk_goes_on_to_the_weights_of_a_run_without_a_cap(tmp_path, llama, unbroken, monkeypatch):
    monkeypatch.setattr(workspace, "SAVE_EVERY", -1)
    monkeypatch.setattr(workspace, "SAVE_SHARE", -1)
    least = tiny.quantize(llama, tmp_path / "out", dry_run=True, **EVERYTHING).least_memory
    stop(("Distilling", 5), llama, tmp_path / "out", max_memory=least, **EVERYTHING)
    with watching() as steps:
        tiny.quantize(llama, tmp_path / "out", max_memory=least, **EVERYTHING)
    assert steps.count("Distilling") == 3
    assert tiny.files(tmp_path / "out")["model.safetensors"] == unbroken["model.safetensors"]


def test_several_sizes_go_on_from_the_finished_tables_and_files(tmp_path, llama, text):
    options = {"calibration": text, "size": ["80kB", "100kB"]}
    tiny.quantize(llama, tmp_path / "unbroken", **options)
    stop(("Quantizing blocks for 100KB", 1), llama, tmp_path / "out", **options)
    with watching() as steps:
        tiny.quantize(llama, tmp_path / "out", **options)
    assert tiny.files(tmp_path / "out") == tiny.files(tmp_path / "unbroken")
    assert not {"Measuring damage", "Quantizing lm_head", "Quantizing blocks for 80KB"} & {*steps}


def test_the_teacher_runs_again_if_its_states_were_lost(tmp_path, llama, unbroken):
    stop(("Distilling", 1), llama, tmp_path / "lost", **EVERYTHING)
    next((tmp_path / "lost.partial").rglob("teacher.*")).write_bytes(b"damaged")
    with watching() as steps:
        tiny.quantize(llama, tmp_path / "lost", **EVERYTHING)
    assert steps.count("Running the teacher") == 6
    assert tiny.files(tmp_path / "lost") == unbroken


def test_finished_blocks_are_not_solved_again(tmp_path, llama, text, monkeypatch):
    (tmp_path / "counting.py").write_text(
        "from tightgrid.solver.gptq import minmax\ncalls = []\n"
        "def rule(*given): return calls.append(1) or minmax(*given)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    options = {"rule": "counting:rule", "group_size": -1, "calibration": text}
    stop(("Quantizing blocks", 1), llama, tmp_path / "out", **options)
    tiny.quantize(llama, tmp_path / "out", **options)
    assert len(sys.modules["counting"].calls) == 8  # four stages in each of two blocks


@pytest.mark.parametrize("change", ["--bits", "source", "text"])
def test_changed_work_is_noticed_and_never_mixed_in(tmp_path, change, caplog):
    source, text = tiny.save(tmp_path / "source"), tmp_path / "text.txt"
    text.write_text(tiny.prose(500))
    stop(("Quantizing blocks", 1), source, tmp_path / "out", calibration=text)
    tiny.save(source, seed=int(change == "source"))
    text.write_text(tiny.prose(500, seed=int(change == "text")))
    with caplog.at_level(logging.WARNING):
        for name in ("out", "fresh"):
            tiny.quantize(source, tmp_path / name, calibration=text, bits=3 if change == "--bits" else 4)
    assert f"differs in {change}," in caplog.text
    assert tiny.files(tmp_path / "out") == tiny.files(tmp_path / "fresh")


def test_two_runs_cannot_share_an_output(tmp_path, llama):
    with Destination(tmp_path / "out").claimed():
        with pytest.raises(TightgridError, match="Another run is writing"):
            tiny.quantize(llama, tmp_path / "out")
        assert (tmp_path / "out.partial").exists()


@pytest.mark.parametrize(("rotate", "blocks"), [("none", 2), ("fused", 0)])  # the fused copy is written first
def test_a_full_disk_is_one_message_and_the_blocks_are_kept(tmp_path, llama, text, rotate, blocks):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, limits[1]))  # a block fits, the model does not
    try:
        with pytest.raises(TightgridError, match="disk is full.*finished work is kept"):
            tiny.quantize(llama, tmp_path / "out", calibration=text, rotate=rotate)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert len(list(tmp_path.glob("out.partial/*/block-*.safetensors"))) == blocks
    for name in ("out", "unbroken"):
        tiny.quantize(llama, tmp_path / name, calibration=text, rotate=rotate)
    assert tiny.files(tmp_path / "out") == tiny.files(tmp_path / "unbroken")


def test_too_little_disk_is_refused_with_the_amount(tmp_path):
    with Destination(tmp_path / "out").claimed(), pytest.raises(TightgridError, match=r"9\.0 PB is needed"):
        Destination(tmp_path / "out").check_room(9 * 10**15)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130), (signal.SIGTERM, 130)]
)
def test_a_process_that_is_killed(tmp_path, llama, text, number, status, monkeypatch):
    (tmp_path / "fatal.py").write_text(
        "import os\nfrom tightgrid.solver.gptq import minmax\ncalls = []\n"
        "def rule(*given):\n    calls.append(1)\n"
        "    if len(calls) == 6 and 'SIGNAL' in os.environ: os.kill(os.getpid(), int(os.environ['SIGNAL']))\n"
        "    return minmax(*given)"
    )
    options = {"rule": "fatal:rule", "group_size": -1, "calibration": text} | tiny.QUICK
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    done = forked.run("quantize", llama, "-o", "out", *words, folder=tmp_path, SIGNAL=str(int(number)))
    assert done.status == status, done.err
    assert number == signal.SIGKILL or done.err.endswith("give the same command again to go on.\n")
    assert len(list(tmp_path.glob("out.partial/*/block-*.safetensors"))) == 1
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("out", "unbroken"):
        tightgrid.quantize(llama, tmp_path / name, **options)
    assert tiny.files(tmp_path / "out") == tiny.files(tmp_path / "unbroken")
