"""The author's settings for writing text, as llama.cpp's keys and flags."""

from typing import Any, NamedTuple

from tightgrid.errors import TightgridError
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json

_KEYS = {
    "temperature": ("temp", float),
    "top_k": ("top_k", int),
    "top_p": ("top_p", float),
    "min_p": ("min_p", float),
    "repetition_penalty": ("penalty_repeat", float),
    # llama.cpp's converter also reads these, which transformers does not know.
    **{name: (name, int) for name in ("penalty_last_n", "mirostat")},
    **{
        name: (name, float)
        for name in ("penalty_repeat", "xtc_probability", "xtc_threshold", "mirostat_tau", "mirostat_eta")
    },
}
# transformers' defaults for a model that samples. llama.cpp's are 0.8, 40, 0.95 and 0.05.
_DEFAULTS = {"temperature": 1.0, "top_k": 50, "top_p": 1.0, "min_p": 0.0}
# transformers applies the temperature before it drops unlikely tokens, and llama.cpp after unless it is told.
_SEQUENCE = "penalties;dry;temperature;top_n_sigma;top_k;top_p;min_p;typ_p;xtc"
# A GGUF has no keys for these. Each has a flag of llama-server's, and the value at which it does nothing.
_FLAGS = {
    "typical_p": ("--typical", 1),
    "presence_penalty": ("--presence-penalty", 0),
    "frequency_penalty": ("--frequency-penalty", 0),
}
_NOT_IN_LLAMA_CPP = (
    "bad_words_ids",
    "begin_suppress_tokens",
    "no_repeat_ngram_size",
    "sequence_bias",
    "epsilon_cutoff",
    "eta_cutoff",
    "min_new_tokens",
    "penalty_alpha",
)
_LONGEST_PENALTY = 2**20  # In tokens. llama.cpp sets aside room for this many.


class Sampling(NamedTuple):
    keys: dict[str, Any]
    arguments: list[str]  # Flags for llama-server.
    notes: list[str]


def generation_settings(source: Source) -> dict[str, Any]:
    """The settings of generation_config.json, or of config.json, where old models keep them."""
    path = source.folder / "generation_config.json"
    given = read_json(path) if path.is_file() else source.raw_config
    return {name: value for name, value in given.items() if value is not None}


def listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _number(given: dict[str, Any], name: str) -> float:
    if isinstance(value := given[name], int | float) and abs(value) < 2**31:
        return value
    raise TightgridError(f"The source's generation settings give {name} as {value!r:.40}, which a GGUF cannot hold.")


def _sampler_keys(given: dict[str, Any], context: int) -> dict[str, Any]:
    if given.get("do_sample"):
        given = _DEFAULTS | {"sequence": _SEQUENCE} | given
    elif "do_sample" in given:
        given = given | {"temperature": 0.0}
    keys = {key: kind(_number(given, name)) for name, (key, kind) in _KEYS.items() if name in given}
    if "top_k" in keys:
        keys["top_k"] = max(keys["top_k"], 0)  # Some authors switch it off with -1, as vLLM does.
    # transformers penalizes the tokens of the whole text, and llama.cpp the last 64 unless it is told.
    if keys.get("penalty_last_n", -1) < 0 and (keys.get("penalty_repeat", 1) != 1 or "penalty_last_n" in keys):
        keys["penalty_last_n"] = min(context, _LONGEST_PENALTY)
    if isinstance(given.get("sequence"), str):
        keys["sequence"] = given["sequence"]
    return {f"general.sampling.{key}": value for key, value in keys.items()}


def sampling_of(source: Source) -> Sampling:
    given, notes = generation_settings(source), []
    keys = _sampler_keys(given, source.context or _LONGEST_PENALTY)
    arguments = []
    for name, (flag, neutral) in _FLAGS.items():
        if given.get(name, neutral) != neutral:
            arguments += [flag, str(_number(given, name))]
    tokens = listed(given.get("suppress_tokens"))
    if suppressed := [index for index in tokens if type(index) is int and 0 <= index < source.vocabulary]:
        keys["tokenizer.ggml.suppress_tokens"] = suppressed
        notes.append(
            "The file lists the source's suppress_tokens. Older builds of llama.cpp, such as 9222, ignore them."
        )
    lacking = [name for name in _NOT_IN_LLAMA_CPP if given.get(name)]
    if given.get("num_beams", 1) != 1:
        lacking.append("num_beams")
    if lacking:
        notes.append(f"llama.cpp has nothing like these generation settings of the source: {', '.join(lacking)}.")
    return Sampling(keys, arguments, notes)
