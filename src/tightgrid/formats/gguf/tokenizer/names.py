"""Tokens that llama.cpp knows by their text, whatever the file says of them."""

RECENT_ENDS = frozenset(("<|eot|>", "[e~[", "<|ifm|im_end|>"))  # Older builds, such as 9222, need a key for these.
ENDS = RECENT_ENDS.union(
    "</s> <eos> <EOT> _<EOT> [EOS] [EOT] <end_of_turn> <end_of_utterance> <turn|> <|call|> <|calls|> <|end|> "  # noqa: SIM905
    "<|end_of_text|> <|endoftext|> <|eom_id|> <|eot_id|> <|flush|> <|im_end|> <|return|> <|tool_response> "
    "<｜end▁of▁sentence｜>".split()
)
# Exceptions: the first token does not end generation in a vocabulary that has all of the others.
NOT_ENDS = (
    ("<|end|>", {"<|return|>", "<|call|>"}),
    ("<|end|>", {"<|return|>", "<|calls|>"}),
    ("<|end|>", {"<|flush|>", "<|call|>"}),
    ("<|end|>", {"<|flush|>", "<|calls|>"}),
    ("</s>", {"<|tool_response>"}),
    ("</s>", {"<|plamo:eos|>"}),
    ("</s>", {'<rfl:parameter name="'}),
)
# The tokens of these keys for filling in code end generation too. Without the key, llama.cpp looks for these texts.
INFILL_ENDS = {
    "fim_pad": ("<|fim_pad|>", "<fim-pad>", "<fim_pad>", "<PAD>", "[PAD]"),
    "fim_rep": ("<|fim_repo|>", "<|repo_name|>", "<fim-repo>", "<REPO>", "<reponame>"),
    "fim_sep": ("<|file_sep|>", "<|plamo:file_separator|>"),
}
_INFILL_PARTS = (
    *(f"<|{kind}{part}|>" for kind in ("fim_", "code_", "plamo:fim_", "") for part in ("prefix", "suffix", "middle")),
    *(f"<｜fim▁{part}｜>" for part in ("begin", "hole", "end")),
    *(f"<fim{joint}{part}>" for joint in "-_" for part in ("prefix", "suffix", "middle")),
    *(f"{space}<{part}>" for space in ("", "▁") for part in ("PRE", "SUF", "MID")),
)
# Gemma 4's marks for thoughts and tool calls, which llama-server reads in the answer's text.
SHOWN = frozenset(
    ("<|channel>", "<channel|>", "<|tool_call>", "<tool_call|>", "<|tool_response>", "<tool_response|>", '<|"|>')
)
CONTROL = ENDS.union(_INFILL_PARTS, *INFILL_ENDS.values())
