"""All that decides a run's result. Work and results are kept under its fingerprint."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tightgrid.formats.naming import hub_name
from tightgrid.job.request import Request
from tightgrid.model.source import Source
from tightgrid.recipe import Recipe
from tightgrid.runtime.fingerprints import digest_of_code, digest_of_tightgrid
from tightgrid.runtime.journal import digest_of_files, digest_of_windows, fingerprint


def job_of(request: Request, source: Source, recipe: Recipe, windows: Sequence[Tensor], ranks: int) -> dict[str, Any]:
    """Everything that decides the quantized weights. The keys are the words by which a message names what differs."""
    template, files = request.format.template, source.defining_files
    options = recipe.as_dict() | {
        "size": [each.size for each in request.recipes.values()],
        "type": [each.type for each in request.recipes.values()],
        "ignore": request.ignore,
        "format": request.format.name,
        "template": template and template.digest(),
        # Each shard's header takes some of a budget.
        "shard_size": request.format.shard_size if recipe.chooses_grids else None,
        "trust_remote_code": request.trust_remote_code and "auto_map" in source.raw_config,
    }
    return {
        "tightgrid's version": digest_of_tightgrid(),
        "source": [digest_of_files(files), *(path.name for path in files)],
        "text": digest_of_windows(windows),
        "the rule's code": digest_of_code(recipe.rule),
        "the engine's code": digest_of_code(recipe.engine),
        "the number of ranks": ranks,
    } | {f"--{name.replace('_', '-')}": value for name, value in options.items()}


def result_fingerprint(job: dict[str, Any], request: Request, source: Source) -> str:
    """The job, and what changes only the files around the weights.

    The journal is kept under the job alone, so that mending a card or a licence costs no finished work.
    """
    papers = [digest_of_files(source.papers), *(path.name for path in source.papers)]
    names = [hub_name(source.name), *(request.recipes if request.is_several else ())]
    return fingerprint(job | {"papers": papers, "names": names, "shards": request.format.shard_size})
