"""Which model and text kept measurements are of. Those of any other are refused, with what differs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.job.measurements.text import entry_of, windows_of
from tightgrid.progress import log
from tightgrid.recipe import Recipe
from tightgrid.runtime.destination import Destination
from tightgrid.runtime.journal import digest_of_windows
from tightgrid.runtime.kept import KeptStore
from tightgrid.text.windows import Drawn

_OF_THE_TEXT = ("samples", "seq_len", "seed", "varied")
_USED, _SPARE = "text-given", "text-spare"
_MOST_FILES = 4  # that a message names


class Origin(NamedTuple):
    model: list[list[str]]  # the name and the digest of each file that decides what the model computes
    text: dict[str, Any]

    def check(self, store: KeptStore, header: dict[str, Any] | None) -> None:
        if header is not None:
            _check_model(store, header, self.model)
            _check_text(store, header, self.text)

    def begin(self, store: KeptStore, drawn: Drawn) -> None:
        """Start the folder, or go on with it, and keep the user's windows in it."""
        self.check(store, store.begin(self._asdict()))
        for name, windows in ((_SPARE, drawn.spare), (_USED, drawn.windows)):  # the last one says that both are there
            if windows and store.find(name) is None:
                store.save(name, entry_of(windows))


def check_place(store: KeptStore, destination: Destination) -> None:
    """The measurements hold the user's text, and must not be published with the result or removed with its work."""
    for path in (destination.path, destination.work):
        if store.folder.is_relative_to(path) or path.is_relative_to(store.folder):
            raise TightgridError(
                f"--measurements {store.name} and -o {destination.name} lie one inside the other. Keep them apart."
            )
    store.header()  # which refuses a folder that is not ours


def text_origin(recipe: Recipe, windows: Sequence[Tensor]) -> dict[str, Any]:
    """`windows` are the user's. Without any, the model writes the text."""
    options = {name: getattr(recipe, name) for name in _OF_THE_TEXT}
    return options | {"windows": digest_of_windows(windows) if windows else None}


def kept_text(store: KeptStore, recipe: Recipe, drawn: Drawn) -> Drawn:
    """The windows that were `drawn` from the user's text, or the kept ones if no text was given."""
    if (header := store.header()) is None:
        return drawn
    if not drawn.windows and _field(store, header, "text", dict).get("windows"):
        if (used := store.find(_USED)) is None:
            raise TightgridError(f"The text in {store.name} is missing or damaged. Give its --calibration again.")
        log.info("Using the calibration text that is kept in %s.", store.name)
        spare = store.find(_SPARE)
        drawn = Drawn(windows_of(used), [] if spare is None else windows_of(spare))
    _check_text(store, header, text_origin(recipe, drawn.windows))
    return drawn


def _field(store: KeptStore, header: dict[str, Any], name: str, kind: type) -> Any:
    if not isinstance(header.get(name), kind):
        raise TightgridError(f"The measurements in {store.name} are damaged: they do not say which {name} they are of.")
    return header[name]


def _refusal(store: KeptStore, what: str, difference: str) -> TightgridError:
    return TightgridError(
        f"The measurements in {store.name} are of another {what}: {difference}. They are left as they are. Give the "
        f"same {what}, or another folder as --measurements."
    )


def _check_model(store: KeptStore, header: dict[str, Any], files: list[list[str]]) -> None:
    kept = _field(store, header, "model", list)
    if names := sorted({file[0] for file in (*kept, *files) if file not in kept or file not in files}):
        more = f" and {len(names) - _MOST_FILES} more" if names[_MOST_FILES:] else ""
        raise _refusal(store, "model", f"the source differs in {', '.join(names[:_MOST_FILES])}{more}")


def _check_text(store: KeptStore, header: dict[str, Any], text: dict[str, Any]) -> None:
    kept = _field(store, header, "text", dict)
    differences = [
        f"--{name.replace('_', '-')} was {kept.get(name)} and is {text[name]} now"
        for name in _OF_THE_TEXT
        if kept.get(name) != text[name]
    ]
    if not differences and kept.get("windows") != text["windows"]:
        own = "the model wrote their text, and --calibration is given now"
        differences = ["--calibration gives other tokens than it gave" if kept.get("windows") else own]
    if differences:
        raise _refusal(store, "text", ", ".join(differences))
