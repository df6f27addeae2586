"""A consumer is one file, which is found without being listed anywhere."""

import sys

import pytest

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats import consumers

SOURCE = """
import transformers

from tightgrid.formats.consumers.base import Consumer, Reading


class Mine(Consumer):
    name, formats = "mine", ("dense",)

    def objection(self, outline):
        return {objection!r}

    def commands(self, outline, path):
        return {{self.name: f"mine {{path}}"}}

    def run(self, draft, ids, device):
        logits = transformers.AutoModelForCausalLM.from_pretrained(draft.path)(ids[None]).logits[0, :-1]
        return Reading(self.name, ids, {sign} * logits.detach())
"""


@pytest.fixture
def export_with(tmp_path, quantized, monkeypatch):
    def export(objection=None, sign=1):
        (tmp_path / "mine.py").write_text(SOURCE.format(objection=objection, sign=sign))
        monkeypatch.setattr(consumers, "__path__", [*consumers.__path__, str(tmp_path)])
        return tightgrid.export(quantized, tmp_path / "out", format="dense")

    yield export
    del sys.modules[f"{consumers.__name__}.mine"]


def test_it_is_run_beside_the_others_and_its_command_is_printed(export_with, tmp_path):
    done = export_with()
    assert (done.checked_by, done.commands["mine"]) == ("transformers and mine", f"mine {tmp_path / 'out'}")


def test_its_objection_becomes_a_note(export_with):
    done = export_with("it wants larger models")
    assert (done.checked_by, list(done.commands)) == ("transformers", ["transformers"])
    assert done.notes == ["Not for mine: it wants larger models."]


def test_other_logits_from_it_fail_the_check(export_with):
    with pytest.raises(TightgridError, match="read by mine, its logits are"):
        export_with(sign=-1)
