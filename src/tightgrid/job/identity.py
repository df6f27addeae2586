"""All that decides a run's result. Work and results are kept under its fingerprint."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from tightgrid.formats.files import file_digests
from tightgrid.formats.naming import hub_name
from tightgrid.job.request import Request
from tightgrid.model.source import Source
from tightgrid.recipe import Recipe
from tightgrid.runtime.fingerprints import digest_of_code, digest_of_tightgrid
from tightgrid.runtime.journal import digest_of_files, digest_of_windows, fingerprint


@dataclass(frozen=True)
class Identity:
    """The keys of `run` and `options` are the words by which a message names what differs."""

    source: list[list[str]] = field(default_factory=list)  # the name and digest of each file that defines the model
    run: dict[str, Any] = field(default_factory=dict)  # the release and the ranks, which change the last digits
    options: dict[str, dict[str, Any]] = field(default_factory=dict)  # by output: what the user chose for its weights
    around: dict[str, Any] = field(default_factory=dict)  # what changes only the files around the weights

    @property
    def job(self) -> dict[str, Any]:
        """All that decides the weights. The journal is kept under it, so that mending a card costs no finished work."""
        outputs = list(self.options.values())
        return self.run | {"source": self.source} | {name: [each[name] for each in outputs] for name in outputs[0]}

    def of_output(self, label: str) -> str:
        """The fingerprint of one output, whichever others are made with it."""
        return fingerprint(self.run | {"source": self.source} | self.options[label] | self.around)

    def of_options(self, label: str) -> str:
        """The fingerprint of what the user chose for one output, which another release gives too."""
        return fingerprint(self.options[label] | {"shards": self.around["shards"]})

    @property
    def of_source(self) -> str:
        return fingerprint({"source": self.source})

    @property
    def of_result(self) -> str:
        return " ".join(map(self.of_output, self.options))


def identity_of(
    request: Request, source: Source, recipes: Mapping[str, Recipe], windows: Sequence[Tensor], ranks: int
) -> Identity:
    """This reads the whole source once."""
    template, text = request.format.template, digest_of_windows(windows)
    shared = {
        "ignore": request.ignore,
        "format": request.format.name,
        "template": template and template.digest(),
        "trust_remote_code": request.trust_remote_code and "auto_map" in source.raw_config,
        "draft_head": request.format.draft_head,
        "text_only": request.format.text_only,
    }

    def options_of(recipe: Recipe) -> dict[str, Any]:
        # Each shard's header takes some of a budget.
        shards = {"shard_size": request.format.shard_size if recipe.chooses_grids else None}
        return {
            "text": text,
            "the rule's code": digest_of_code(recipe.rule),
            "the engine's code": digest_of_code(recipe.engine),
        } | {f"--{name.replace('_', '-')}": value for name, value in (recipe.as_dict() | shared | shards).items()}

    papers = [digest_of_files(source.papers), *(path.name for path in source.papers)]
    return Identity(
        source=[[path.name, digest] for path, digest in file_digests(source.defining_files).items()],
        run={"tightgrid's version": digest_of_tightgrid(), "the number of ranks": ranks},
        options={label: options_of(recipe) for label, recipe in recipes.items()},
        around={"papers": papers, "name": hub_name(source.name), "shards": request.format.shard_size},
    )
