"""`tightgrid export`."""

from typing import Annotated

import tightgrid
from tightgrid.cli import display, options
from tightgrid.progress import size_text


def export(
    model: options.Model,
    output: options.Output,
    format: options.FormatName = None,
    embedding_bits: Annotated[int | None, options.result(help="8 rounds float tables to 8 bits. GGUF only.")] = None,
    template: options.Template = None,
    shard_size: options.ShardSize = None,
    draft_head: options.DraftHead = True,
    text_only: options.TextOnly = False,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
) -> None:
    """Write a quantized model in another format, with the same codes and scales."""
    done = tightgrid.export(
        model,
        output,
        format=format,
        embedding_bits=embedding_bits,
        template=template,
        shard_size=shard_size,
        draft_head=draft_head,
        text_only=text_only,
        device=device,
        revision=revision,
        trust_remote_code=trust_remote_code,
    )
    written = display.with_shards(output, done.shards)
    display.show(
        f"Wrote {written} ({format or 'gguf'}): {size_text(done.bytes)}, {done.bits_per_weight:.3f} bits a weight."
    )
    display.show_table(
        [("Check", f"opened by {done.checked_by}"), *display.remark_rows(done.notes, done.warnings)], "  "
    )
    display.show_commands(done.commands)
