"""Whatever happens to the folder during a run, and wherever the run dies, only our own files are touched."""

import errno
import os
import shutil
from contextlib import contextmanager

import pytest
import tiny

import tightgrid
from tightgrid import TightgridError, progress
from tightgrid.runtime.destination import Destination

SIZES = ["60kB", "70kB"]


@pytest.fixture(scope="module")
def run(tmp_path_factory, text):
    source = tiny.save(tmp_path_factory.mktemp("sources") / "m", num_hidden_layers=1)
    return lambda output, **options: tiny.quantize(
        source, output, calibration=text, samples=1, rule="minmax", **options
    )


@pytest.fixture(autouse=True)
def without_llama_cpp(monkeypatch):
    monkeypatch.setenv("PATH", "")


def tree(folder):
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def meanwhile(action):
    """`action` happens once, while the result is being checked."""
    pending = [action]

    @contextmanager
    def display(description, total):
        while description == "Checking the result" and pending:
            pending.pop()()
        yield lambda: None

    before = progress.show_with(display)
    try:
        yield
    finally:
        progress.show_with(before)


@contextmanager
def before_each_step(action):
    """From the start of publishing on, `action` comes before each change to a folder."""
    publish, busy = Destination.publish, []

    def preceded(change):
        def call(*arguments, **options):
            if not busy:
                busy.append(True)
                try:
                    action()
                finally:
                    busy.clear()
            return change(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:

        def watched(*arguments):
            for name in ("link", "rename", "replace", "unlink", "rmdir", "mkdir"):
                patch.setattr(os, name, preceded(getattr(os, name)))
            return publish(*arguments)

        patch.setattr(Destination, "publish", watched)
        yield


def states_after_a_kill(folder, copies, command):
    """A copy of `folder` as a SIGKILL would leave it at each step. Steps deep in the work folder count as one."""
    seen = {}

    def copy():
        names = frozenset(name for name in tree(folder) if name.partition(".partial/")[2].count("/") == 0)
        if names not in seen:
            seen[names] = shutil.copytree(folder, copies / str(len(seen)))

    with before_each_step(copy):
        command(folder)
    return list(seen.values())


@pytest.mark.parametrize(
    ("name", "exists", "options"),
    [("out", False, {}), ("out", True, {}), ("out", True, {"size": SIZES}), ("a.gguf", False, {"shard_size": "40kB"})],
    ids=["a new folder", "a folder that exists", "two sizes", "shards"],
)
def test_killed_at_each_step_the_same_command_finishes_and_the_users_file_stays(tmp_path, run, name, exists, options):
    folder = tmp_path / "live"
    (home := folder / name if exists else folder).mkdir(parents=True)
    with meanwhile(lambda: (home / "notes.txt").write_text("mine")):
        states = states_after_a_kill(folder, tmp_path, lambda where: run(where / name, **options))
    expected = tree(folder)
    assert len(states) >= 7 and b"mine" in expected.values() and not any(".partial" in each for each in expected)
    for state in states:
        opens = [*state.glob("out/config.json"), *state.glob("out/tightgrid.json")][1:] or [*state.glob("a-00001-*")]
        assert not opens or expected.items() <= tree(state).items()  # nothing opens until all is there
        run(state / name, **options)
        assert tree(state) == expected


def test_killed_at_each_step_another_command_takes_back_only_an_incomplete_result(tmp_path, run):
    (out := tmp_path / "live/out").mkdir(parents=True)
    with meanwhile(lambda: (out / "notes.txt").write_text("mine")):
        states = states_after_a_kill(out.parent, tmp_path, lambda where: run(where / "out", size=SIZES))
    outcomes = set()
    for state in states:
        outcomes.add(is_whole := (state / "out/tightgrid.json").exists())
        if is_whole:
            before = {name: data for name, data in tree(state / "out").items() if name.startswith(("m-", "notes"))}
            added = run(state / "out", size="65kB")
            assert before.items() < (after := tree(state / "out")).items()
            stem = os.path.basename(added.output).removesuffix(".gguf")
            assert after.keys() - before.keys() == {f"{stem}.gguf", f"{stem}.Modelfile", "README.md", "tightgrid.json"}
        else:
            with Destination(state / "out").claimed():
                pass
            assert tree(state / "out") == {"notes.txt": b"mine"}
    assert outcomes == {False, True}


@pytest.fixture(scope="module")
def native(tmp_path_factory, run):
    run(folder := tmp_path_factory.mktemp("native") / "w4")
    return folder


@pytest.mark.parametrize("step", range(1, 10))
def test_ctrl_c_while_an_export_is_published(tmp_path, native, step):
    steps = []

    def interrupt():
        steps.append(None)
        if len(steps) == step:
            raise KeyboardInterrupt

    with before_each_step(interrupt), pytest.raises(KeyboardInterrupt):
        tightgrid.export(native, tmp_path / "a.gguf")
    assert tightgrid.export(native, tmp_path / "a.gguf").bytes > 0
    assert sorted(os.listdir(tmp_path)) == ["a.Modelfile", "a.gguf"]


@pytest.mark.parametrize(
    ("name", "theirs", "has_links"),
    [("a.gguf", "a.gguf", True), ("out", "out/tokenizer.json", True), ("out", "out/tokenizer.json", False)],
)
def test_a_file_that_takes_one_of_our_names_is_not_replaced(tmp_path, run, name, theirs, has_links, monkeypatch):
    def save():
        (tmp_path / theirs).parent.mkdir(exist_ok=True)
        (tmp_path / theirs).write_text("mine")

    def no_links(*_):
        raise OSError(errno.EPERM, "as on exFAT")

    monkeypatch.setattr(os, "link", os.link if has_links else no_links)
    with meanwhile(save), pytest.raises(TightgridError, match=f"{theirs} appeared during the run"):
        run(tmp_path / name)
    assert {each: data for each, data in tree(tmp_path).items() if data and ".partial" not in each} == {theirs: b"mine"}
    (tmp_path / theirs).unlink()
    run(tmp_path / name)
    assert {*os.listdir(tmp_path)} - {"a.Modelfile"} == {name}


def test_a_file_saved_in_the_work_folder_stays(tmp_path, run):
    with meanwhile(lambda: (tmp_path / "out.partial/log.txt").write_text("mine")):
        run(tmp_path / "out")
    assert tree(tmp_path / "out.partial") == {"log.txt": b"mine"}


@pytest.mark.parametrize(
    "options",
    [*({"format": name} for name in ("native", "dense", "gptq")), {"size": SIZES}],
    ids=str,
)
def test_only_a_whole_result_is_done_already(tmp_path, run, options):
    first, out = run(tmp_path / "out", **options), tmp_path / "out"
    (out / "README.md").write_text("The card is the user's to edit.")
    before, again = tree(out), run(out, **options)
    for one, other in zip(*(each if "size" in options else [each] for each in (first, again)), strict=True):
        assert (other.output, other.check, other.phases) == (one.output, one.check, {})
        assert other.commands.keys() >= one.commands.keys()
    assert tree(out) == before
    weights = max(out.iterdir(), key=lambda path: path.stat().st_size)
    weights.write_bytes(before[weights.name][:-100])
    with pytest.raises(TightgridError, match=f"{weights.name} is truncated"):
        run(out, **options)
    weights.write_bytes(before[weights.name])
    (out / ("tokenizer.json" if "format" in options else weights.name)).unlink()
    if "size" in options:  # one of several that was removed is made again
        run(out, **options)
        assert tree(out)[weights.name] == before[weights.name]
        return
    with pytest.raises(TightgridError, match="is missing"):
        run(out, **options)


def test_an_output_whose_name_is_not_utf8_is_refused_at_the_start(tmp_path, run):
    with pytest.raises(TightgridError, match="not valid UTF-8"):
        run(tmp_path / os.fsdecode(b"caf\xe9"))
    assert not os.listdir(tmp_path)


def test_a_file_cut_short_in_one_of_several_folders_is_noticed(tmp_path, run):
    options = {"format": "native", "size": ["100kB", "120kB"]}
    run(tmp_path / "out", **options)
    assert run(tmp_path / "out", **options)[1].phases == {}
    os.truncate(tmp_path / "out/m-120KB/model.safetensors", 999)
    with pytest.raises(TightgridError, match="m-120KB/model.safetensors is truncated"):
        run(tmp_path / "out", **options)


def test_a_slash_after_the_name_of_a_gguf_does_not_make_it_a_folder(tmp_path, run):
    assert run(f"{tmp_path}/a.gguf/").output == f"{tmp_path}/a.gguf"
    assert (tmp_path / "a.gguf").read_bytes().startswith(b"GGUF")
