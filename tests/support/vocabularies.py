"""Small tokenizers of the kinds that published models have, and GGUF files that carry them."""

import base64
import io
import json
import shutil
from functools import cache
from types import SimpleNamespace

import gguf
import releases
import sentencepiece
import tiny
import transformers
from exporting import Exporting
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors, trainers

from tightgrid.formats.gguf.tokenizer import probes
from tightgrid.model.source import Source

ROWS = 1024
TEXTS = [*probes.ORDINARY, *(text for texts in probes.WRITTEN.values() for text in texts)]
CHAT = [
    {"role": "user", "content": "the grid"},
    {"role": "assistant", "content": "a scale"},
    {"role": "user", "content": "is small?"},
]
TURNS = "{% for m in messages %}<turn>{{ m.role }}\n{{ m.content }}{{ eos_token }}{% endfor %}<turn>assistant\n"
_SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"
_CAPITAL, _SMALL = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"


def words(digits, letters=r"\p{L}+", signs=r"[^\s\p{L}\p{N}]+[\r\n]*"):
    return rf"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{{L}}\p{{N}}]?{letters}|{digits}| ?{signs}|{_SPACES}"


def cased_words(digits, ending=""):
    cases = (rf"[^\r\n\p{{L}}\p{{N}}]?{_CAPITAL}{upper}{_SMALL}{lower}{ending}" for upper, lower in ("*+", "+*"))
    return "|".join([*cases, digits, r" ?[^\s\p{L}\p{N}]+[\r\n/]*", _SPACES])


@cache
def _merged():
    """Trained on whole texts, so that its merges cross every place where a splitter may cut."""
    made = Tokenizer(models.BPE())
    made.pre_tokenizer, made.decoder = pre_tokenizers.ByteLevel(False, use_regex=False), decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=900, special_tokens=["<s>", "<e>", "<turn>"], initial_alphabet=alphabet, show_progress=False
    )
    made.train_from_iterator(TEXTS + tiny.prose(100).split(), trainer)
    return made.to_str()


def byte_level(*patterns, frame=None, normalizer=None, space=False, edit=None, **options):
    """Without patterns it splits as GPT-2's does."""
    described = json.loads(_merged())
    if edit:
        edit(described["model"])
    made = Tokenizer.from_str(json.dumps(described))
    cuts = [pre_tokenizers.Split(Regex(p), "isolated") if isinstance(p, str) else p for p in patterns]
    last = pre_tokenizers.ByteLevel(space, use_regex=not any(isinstance(p, str) for p in patterns))
    made.pre_tokenizer, made.normalizer = pre_tokenizers.Sequence([*cuts, last]), normalizer
    if frame:
        made.post_processor = processors.TemplateProcessing(single=frame, special_tokens=[("<s>", 0), ("<e>", 1)])
    options = {"bos_token": "<s>", "eos_token": "<e>"} | options
    return transformers.PreTrainedTokenizerFast(tokenizer_object=made, **options)


@cache
def _sentencepiece_model():
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter([tiny.prose(30, seed) for seed in range(30)] + list(probes.ORDINARY) * 9),
        model_writer=model,
        model_type="bpe",
        vocab_size=400,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        minloglevel=2,
        num_threads=1,
    )
    return model.getvalue()


def sentencepiece_files(**settings):
    settings = {"tokenizer_class": "LlamaTokenizer", "add_bos_token": True} | settings
    return {"tokenizer.model": _sentencepiece_model(), "tokenizer_config.json": settings}


@cache
def _spelled():
    """A vocabulary and merges in SentencePiece's spelling."""
    made = Tokenizer(models.BPE())
    made.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="never")
    bytes_first = trainers.BpeTrainer(special_tokens=[f"<0x{byte:02X}>" for byte in range(256)], show_progress=False)
    made.train_from_iterator([tiny.prose(200), *probes.ORDINARY[:4]], bytes_first)
    model = json.loads(made.to_str())["model"]
    return sorted(model["vocab"], key=model["vocab"].get), list(map(tuple, model["merges"]))


def gemma():
    pieces, merges = _spelled()
    tokens = ["<pad>", "<eos>", "<bos>", "<unk>", "<mask>", "<|channel>", "<table>", "<unused>", *pieces]
    tokens += ["\n", "\n\n", "\n\n\n", "▁▁"]
    merges = [("\n", "\n"), ("\n\n", "\n"), *merges, ("▁", "▁")]
    made = transformers.GemmaTokenizer({token: row for row, token in enumerate(tokens)}, merges, add_bos_token=True)
    made.add_tokens([AddedToken("<|channel>", special=True), AddedToken("<table>", normalized=False)])
    return made


def phi3():
    pieces, merges = _spelled()
    rows = {token: row for row, token in enumerate(["<unk>", "<s>", "</s>", *pieces])}
    made = Tokenizer(models.BPE(rows, merges, unk_token="<unk>", byte_fallback=True))
    made.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    made.add_special_tokens([AddedToken(text, rstrip=True) for text in ("</s>", "<|user|>", "<|end|>")])
    named = {"bos_token": "<s>", "eos_token": "<|endoftext|>", "unk_token": "<unk>"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=made, **named)


def tekken_file():
    pieces = [bytes([byte]) for byte in range(256)]
    for word in (" the", " grid", "Hello", " world", "camelCase", "42", " scale"):
        pieces += [piece for end in range(2, len(word) + 1) if (piece := word[:end].encode()) not in pieces]
    vocabulary = [
        {"rank": rank, "token_bytes": base64.b64encode(piece).decode(), "token_str": None}
        for rank, piece in enumerate(pieces)
    ]
    sizes = {"num_vocab_tokens": len(pieces), "default_vocab_size": len(pieces) + 30, "default_num_special_tokens": 30}
    return {"tekken.json": {"config": {"pattern": cased_words(r"\p{N}"), "version": "v3"} | sizes, "vocab": vocabulary}}


def bare_checkpoint(folder):
    """A native checkpoint with room for any of these tokenizers, and none in it."""
    sizes = {"vocab_size": ROWS, "num_hidden_layers": 1, "max_position_embeddings": 256}
    source = tiny.save(folder / "source", bos_token_id=None, eos_token_id=None, **sizes)
    tiny.quantize(source, folder / "native", samples=1, seq_len=16)
    for path in (folder / "native").glob("tokenizer*"):
        path.unlink()
    return folder / "native"


def of_a_family(folder, family, tokenizer, **changes):
    """A GGUF of one of `releases`, with this tokenizer."""
    sizes = {"vocab_size": ROWS, "eos_token_id": tokenizer.eos_token_id}
    releases.model(family, **sizes | changes).save_pretrained(folder / "source")
    (folder / "source/generation_config.json").unlink()
    quick = {"samples": 1, "seq_len": 16, "engine": "rtn", "rotate": "none", "group_size": 32}
    tokenizer.save_pretrained(folder / "source")
    (folder / "text.txt").write_text(tiny.prose(30), "utf-8")
    tiny.quantize(folder / "source", folder / "native", calibration=folder / "text.txt", bits=8, **quick)
    return converted(folder / "native", folder)


def converted(bare, folder, tokenizer=None, files=(), checked=False, **config):
    """The checkpoint with this tokenizer, these files and these changes to its config, as a GGUF."""
    native, path = shutil.copytree(bare, folder / "model"), folder / "model.gguf"
    if tokenizer:
        tokenizer.save_pretrained(native)
    for name, content in dict(files).items():
        (native / name).parent.mkdir(exist_ok=True)
        content = json.dumps(content) if isinstance(content, dict | list) else content
        (native / name).write_bytes(content.encode() if isinstance(content, str) else content)
    tiny.edit_json(native / "config.json", lambda value: value.update(config))
    exporting = Exporting("gguf", source := Source(native))
    if checked:
        exporting.target.format.check_source(source)
    exporting.write(path)
    notes, warnings = exporting.remarks()
    reader = cache(lambda: gguf.GGUFReader(path))
    return SimpleNamespace(
        path=path,
        source=source,
        tokenizer=source.tokenizer,
        key=lambda name: reader().fields[name].contents(),
        command=exporting.commands(path)["llama.cpp"],
        keys=lambda: reader().fields.keys(),
        check=lambda: exporting.check(path),
        notes=notes,
        warnings=warnings,
        differences=[note for note in notes if "llama.cpp differs" in note],
    )
