"""The files that go with a model's weights. Only those on this list are copied, since a result is often published."""

import itertools
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.local_paths import without_paths
from tightgrid.model.source.card import CARD, read_card
from tightgrid.model.source.folder import read_json
from tightgrid.model.source.scrubbing import scrubbed_sentencepiece, scrubbed_settings

_MOST_FILES = 1000
_SETTINGS = (
    *("generation_config.json", "tokenizer_config.json"),
    *("preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json"),
    *("audio_tokenizer_config.json", "modules.json", "config_sentence_transformers.json", "sentence_bert_config.json"),
    "1_Pooling/config.json",
)
_VOCABULARIES = (
    *("tokenizer.json", "vocab.json", "vocab.txt", "merges.txt", "tekken.json", "tiktoken.model"),
    *("tokenizer.model", "spiece.model", "spm.model", "sentencepiece.model", "sentencepiece.bpe.model"),
    *("bpe.codes", "emoji.json", "normalizer.json"),
)
_TOKENS = ("added_tokens.json", "special_tokens_map.json")
_TEMPLATES = ("chat_template.jinja", "chat_template.json")
_GENERATE = "custom_generate/generate.py"
_OTHERS = ("SYSTEM_PROMPT.txt", _GENERATE, "custom_generate/requirements.txt")
_USUAL_PAPERS = (
    *("README.md", "USE_POLICY.md", "Notice"),
    *(stem + suffix for stem in ("LICENSE", "license", "LICENCE", "NOTICE") for suffix in ("", ".txt", ".md")),
)
# What to ask a hub for when it cannot list its files.
USUAL_NAMES = (*_SETTINGS, *_VOCABULARIES, *_TOKENS, *_TEMPLATES, *_OTHERS, *_USUAL_PAPERS)

_VERSIONED_VOCABULARY = re.compile(r"tokenizer\.model\.v\w+|tokenizer(\.\d+)+\.json|tekken_\d+\.json|[\w.-]+\.tiktoken")
_NAMED_TEMPLATE = re.compile(r"additional_chat_templates/[^/]+\.jinja")
_POOLING = re.compile(r"\d+_Pooling/config\.json")
# A licence is told from data such as license_plates.txt by its capitals, or by having only these words in its name.
_LEGAL = r"LICEN[CS]ES?|COPYING|NOTICES?|EULA|USE[-_ ]?POLICY|TERMS[-_ ]OF[-_ ](USE|SERVICE)"
_QUALIFIER = r"model|code|weights|base|third|party|community|acceptable|prohibited|agreement|mit|apache(-?2(\.0)?)?"
_LICENCE = re.compile(
    rf"(([^/.]*[-_ ])?({_LEGAL})([-_ ][^/.]*(\.\d)?|\.[A-Z][-A-Z\d]*)?"
    rf"|(?i:(({_QUALIFIER})[-_ ])*({_LEGAL})([-_. ]({_QUALIFIER}))*))(?i:(\.base)*(\.(txt|md|rst|pdf|html|docx))?)"
)


def is_licence(name: str) -> bool:
    """Whether a file's name is that of a licence, a use policy or a legal notice."""
    return bool(_LICENCE.fullmatch(name))


def is_paper(name: str) -> bool:
    """Whether a file is a card or a licence, and so changes nothing that the model computes."""
    return is_licence(name) or bool(CARD.fullmatch(name))


def _is_vocabulary(name: str) -> bool:
    return name in _VOCABULARIES or bool(_VERSIONED_VOCABULARY.fullmatch(name))


def _is_template(name: str) -> bool:
    return name in _TEMPLATES or bool(_NAMED_TEMPLATE.fullmatch(name))


def is_companion(name: str) -> bool:
    """Whether a file is on the list by its name alone. `named_files` gives the rest of the list."""
    is_listed = name in USUAL_NAMES or bool(_POOLING.fullmatch(name))
    return is_listed or _is_vocabulary(name) or _is_template(name) or is_paper(name)


def _own_modules(settings: Any) -> Iterator[str]:
    """The modules that an `auto_map` names, at any depth, but not `OWNER/NAME--module.Class` of other repositories."""
    if not isinstance(settings, dict):
        return
    for key, value in settings.items():
        yield from re.findall(r'"(\w+)\.\w+"', json.dumps(value)) if key == "auto_map" else _own_modules(value)


def named_files(folder: Path) -> set[str]:
    """The files that other files refer to, present or not: the model's own code, its vocabulary, a linked licence."""
    pending = [_GENERATE]
    for name in ("config.json", *_SETTINGS):
        with suppress(TightgridError):  # whoever needs a damaged file will say so
            pending += [f"{module}.py" for module in _own_modules(scrubbed_settings(read_json(folder / name)))]
    named = set[str]()
    while pending:
        if (name := pending.pop()) not in named and (folder / name).is_file() and name.endswith(".py"):
            code, home = (folder / name).read_text("utf-8", "replace"), name[: name.rfind("/") + 1]
            pending += [f"{home}{module}.py" for module in re.findall(r"(?m)^\s*from\s+\.(\w+)\s+import", code)]
            pending += re.findall(r"""["']\w+_file["']\s*:\s*["']([\w.-]+)["']""", code)  # as in VOCAB_FILES_NAMES
        named.add(name)
    return named | _linked_licence(folder)


def _linked_licence(folder: Path) -> set[str]:
    link = str(read_card(folder).fields.get("license_link", ""))
    return {link} if re.fullmatch(r"\w[\w -]*(\.\d)?(\.(txt|md|pdf))?", link) else set()


def licences(folder: Path) -> dict[str, Path]:
    linked = _linked_licence(folder)
    return {name: folder / name for name in names_in(folder) if is_licence(name) or name in linked}


def names_in(folder: Path) -> list[str]:
    """The files at the top and one level down. A subfolder of very many files holds data, and is skipped."""
    paths = list(folder.glob("*"))
    for inner in [path for path in paths if path.is_dir()]:
        some = list(itertools.islice(inner.glob("*"), _MOST_FILES))
        if len(some) < _MOST_FILES:
            paths += some
    return sorted(path.relative_to(folder).as_posix() for path in paths if os.path.isfile(path))


def companions(folder: Path) -> dict[str, Path]:
    named = named_files(folder)
    return {name: folder / name for name in names_in(folder) if is_companion(name) or name in named}


def check_links(folder: Path) -> None:
    """A link under a listed name must not bring an unlisted file. Caches link to files that are named by a digest."""
    for name, path in companions(folder).items():
        target = path.resolve().name
        if target != path.name and not is_companion(target) and not re.search(r"[0-9a-f]{30}", target):
            raise TightgridError(
                f"{name} in {folder} is a link to {target}, which would be copied into the result. Remove the link, "
                "or put the file itself there."
            )


def overlaid(base: Path, adapter: Path) -> dict[str, Path]:
    """The companions of a merged model: the adapter's, and the base's where the adapter has none.

    An adapter's vocabulary or chat template replaces all the files that the base keeps its own in.
    Both licences bind the merged model, so where their names clash the base's becomes LICENSE.base, for example.
    """
    own, inherited = companions(adapter), companions(base)
    if any(map(_is_vocabulary, own)):
        inherited = {name: path for name, path in inherited.items() if not (_is_vocabulary(name) or name in _TOKENS)}
    settings = read_json(own["tokenizer_config.json"]) if "tokenizer_config.json" in own else {}
    if settings.get("chat_template") or any(map(_is_template, own)):
        inherited = {name: path for name, path in inherited.items() if not _is_template(name)}
    for name, path in list(inherited.items()):
        while is_licence(name) and name in own and own[name].read_bytes() != path.read_bytes():
            name = f"{Path(name).stem}.base{Path(name).suffix}"
            own.setdefault(name, path)
    return inherited | own


def copy_all(paths: dict[str, Path], folder: Path) -> None:
    """Copy companions into `folder`, without the local paths that they hold. A result's card is rewritten later."""
    for name, path in paths.items():
        (place := folder / name).parent.mkdir(exist_ok=True)
        if CARD.fullmatch(name):
            (folder / "README.md").write_text(str(read_card(path.parent)), "utf-8")
        elif changed := _scrubbed(name, path):
            place.write_bytes(changed)
        else:
            shutil.copyfile(path, place)


def _scrubbed(name: str, path: Path) -> bytes | None:
    """The file's content without local paths. None if it can be copied as it is."""
    if name.endswith(".model") or ".model.v" in name:
        return scrubbed_sentencepiece(path.read_bytes())
    if name.endswith("config.json") or name == "config_sentence_transformers.json":
        content = path.read_bytes()
        try:
            public = scrubbed_settings(settings := read_json(path))
        except TightgridError:  # transformers goes on without generation settings that are damaged
            return without_paths(content.decode(errors="replace")).encode()
        if public != settings or json.detect_encoding(content) != "utf-8":  # consumers read only plain UTF-8
            indent = 2 if b"\n " in content else None  # so that it does not grow past a --size
            return json.dumps(public, indent=indent, ensure_ascii=False).encode(errors="backslashreplace")
    return None
