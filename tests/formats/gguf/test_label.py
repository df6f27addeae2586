"""The type by which a file is known."""

import pytest
from gguf import LlamaFileType

from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.label import file_type


@pytest.mark.parametrize(("asked", "label"), [(None, "IQ3_S"), ("Q4_K", "Q4_K_M")])
def test_a_few_stacks_of_experts_outweigh_many_small_tensors(asked, label):
    entries = [Entry(f"blk.0.attn_{part}.weight", "Q6_K", (256, 256), list) for part in ("q", "k", "v", "output")]
    entries.append(Entry("blk.0.ffn_down_exps.weight", "IQ3_S", (32, 256, 256), list))
    entries.append(Entry("token_embd.weight", "Q8_0", (50_000, 256), list))
    assert file_type({"type": asked}, entries) == LlamaFileType[f"MOSTLY_{label}"]
