"""`--revision` reaches every hub model of a command."""

import runpy
import shlex
from pathlib import Path

import pytest
import tiny

import tightgrid
from tightgrid import TightgridError
from tightgrid.studies.inputs import Inputs

hub = runpy.run_path(str(Path(__file__).parents[1] / "model/source/test_hub.py"))["hub"]
SMALL = {"windows": 1, "seq_len": 8}


@pytest.fixture
def published(hub, llama, tmp_path):
    """v1 is `llama`, and main another model."""
    hub.push("model", tiny.files(llama), "v1")
    hub.push("model", tiny.files(tiny.save(tmp_path / "later", seed=1)))
    return "owner/model"


def test_the_reference_is_of_that_revision(published, llama, text):
    assert tightgrid.evaluate(llama, text, reference=published, **SMALL)["kl"] > 0.01
    rows = tightgrid.evaluate(
        [llama, published, f"{published}@main"], text, reference=published, revision="v1", **SMALL
    )
    assert [row["kl"] < 1e-6 for row in rows] == [True, True, False]
    assert rows[2]["model"] == "owner/model@main"


def test_a_model_that_lacks_it_is_refused_with_a_way_out(hub, published, llama, text):
    hub.push("RevisionNotFound", tiny.files(llama))  # the server's answer for any other branch
    options = SMALL | {"reference": published, "revision": "v1"}
    with pytest.raises(TightgridError, match="no revision 'v1'.* as in owner/RevisionNotFound@main"):
        tightgrid.evaluate("owner/RevisionNotFound", text, **options)
    assert tightgrid.evaluate("owner/RevisionNotFound@main", text, **options)["kl"] < 1e-6


def test_a_study_notices_that_a_branch_has_moved(hub, published, llama):
    arguments = {"model": published, "trust_remote_code": False}
    before = Inputs().of(arguments)
    hub.push("model", tiny.files(llama))
    assert before != Inputs().of(arguments) == Inputs().of(arguments | {"model": f"{published}@v1"})
    assert "model.safetensors" not in hub.served


def test_inspect_reads_it_and_passes_it_on(hub, command, llama, text, tmp_path):
    hub.push("model", tiny.files(llama), "v1")  # and there is no main
    words = ["--calibration", text, "--revision", "v1", "--trust-remote-code"]
    done = command("inspect", "owner/model", "-o", tmp_path / "page.html", "--samples", 2, "--seq-len", 16, *words)
    assert done.status == 0, done.err
    assert set(map(str, words)) < set(shlex.split(done.out.splitlines()[1]))
