"""What a float GGUF's `general` keys say of its model: the name, and a card."""

import re
from pathlib import Path
from typing import Any

from tightgrid.formats.gguf.reading.header import Header, Strings
from tightgrid.formats.gguf.template.descriptions import without_local_paths
from tightgrid.formats.modalities import TEXT_TASK, is_beyond_text
from tightgrid.model.source.card import Card

_ON_THE_HUB = re.compile(r"https?://(?:huggingface|hf)\.co/(?:datasets/)?(\w[\w.-]*/\w[\w.-]*)/?")
_STORAGE = re.compile(r"(?i)(-\d{5}-of-\d{5})?\.gguf$|(^|[-_.])(b?fp?16|fp?32|gguf)(?=[-_.]|$)")
# The converter names a model after its folder, which in a cache is a digest. Old ones named every file alike.
_NO_NAME = re.compile(r"(?i)(sha256-)?[\da-f]{32,}|ggml-model|")
_FIELDS = {"license": "license", "license.name": "license_name", "license.link": "license_link"}


def _as_name(words: str) -> str:
    """The words as a name on the hub, without those for how the weights are stored. Empty if they name no model."""
    name = _STORAGE.sub("", re.sub(r"[^\w.+]+", "-", words)).strip("-.")
    return "" if _NO_NAME.fullmatch(name) else name


class Description:
    def __init__(self, header: Header) -> None:
        keys = {key: value for key, value in header.keys.items() if key.startswith("general.")}
        keys = {key: list(each.undecoded()) if isinstance(each, Strings) else each for key, each in keys.items()}
        self._keys = {key.removeprefix("general."): value for key, value in without_local_paths(keys).items()}
        self._path: Path = header.path

    def _text(self, key: str) -> str:
        return value.strip() if isinstance(value := self._keys.get(key), str) else ""

    def _texts(self, key: str) -> list[str]:
        values = self._keys.get(key)
        return [each for each in values if each and isinstance(each, str)] if isinstance(values, list) else []

    def _repositories(self, pattern: str) -> list[str]:
        """OWNER/NAME for each of the keys that match `pattern` and are an address on the hub."""
        found = (_ON_THE_HUB.fullmatch(self._text(key)) for key in self._keys if re.fullmatch(pattern, key))
        return [each[1] for each in found if each]

    @property
    def _base_models(self) -> list[str]:
        return self._repositories(r"base_model\.\d+\.repo_url")

    @property
    def name(self) -> str:
        """OWNER/NAME, if the keys tell that. A base model of another name is the one that this was tuned from."""
        own = _as_name(self._text("name")) or _as_name(self._path.name) or "model"
        same = [base for base in self._base_models if base.lower().endswith(f"/{own.lower()}")]
        return [*self._repositories(r"source\.(repo_)?url"), *same, *self._repositories("(repo_)?url"), own][0]

    @property
    def stem(self) -> str:
        """What the outputs are named after. The user chose the file's name, while the converter may guess a key."""
        return _as_name(self._path.name) or self.name

    def card(self) -> Card:
        tags = [tag for tag in self._texts("tags") if not is_beyond_text(tag)]  # The file has only the language part.
        fields: dict[str, Any] = {field: self._text(key) for key, field in _FIELDS.items()}
        fields |= {"tags": tags, "language": self._texts("languages"), "base_model": self._base_models}
        fields["datasets"] = self._repositories(r"dataset\.\d+\.repo_url")
        # The converter adds the pipeline's tag to the others.
        fields["pipeline_tag"] = TEXT_TASK if TEXT_TASK in tags else ""
        bases = [f"[{base}](https://huggingface.co/{base})" for base in self._base_models if base != self.name]
        paragraphs = [self._text("description"), f"It is based on {' and '.join(bases)}." if bases else ""]
        text = "".join(f"\n{paragraph}\n" for paragraph in paragraphs if paragraph)
        return Card({name: value for name, value in fields.items() if value}, text)
