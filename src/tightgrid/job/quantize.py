"""`quantize`: from the user's options to a request, a plan and a run."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, overload

import torch

from tightgrid.amounts import byte_count
from tightgrid.errors import explaining_shortage
from tightgrid.formats.base import format_named, implied_format
from tightgrid.job.collection import Collection
from tightgrid.job.execute import execute
from tightgrid.job.forecast import Forecast, forecasts
from tightgrid.job.plan import Plan, make_plan
from tightgrid.job.projector import earlier_projector
from tightgrid.job.request import Request, recipes_for
from tightgrid.job.summary import Summary
from tightgrid.machine import pick_device
from tightgrid.model.source.folder import stamp
from tightgrid.progress import size_text
from tightgrid.recipe import each_amount
from tightgrid.runtime.destination import Destination
from tightgrid.runtime.kept import KeptStore
from tightgrid.runtime.ranks import Ranks, joined
from tightgrid.runtime.workspace import open_workspace
from tightgrid.stopping import stoppable
from tightgrid.text.documents import Calibration, texts_of
from tightgrid.text.windows import Drawn

_Path = str | os.PathLike[str]


@overload
def quantize(model: _Path, output: _Path, *, dry_run: Literal[True], **options: Any) -> Forecast: ...
@overload
def quantize(model: _Path, output: _Path, *, size: list[Any], **options: Any) -> list[Summary]: ...  # type: ignore[overload-overlap]
@overload
def quantize(model: _Path, output: _Path, *, type: list[str], **options: Any) -> list[Summary]: ...  # type: ignore[overload-overlap]
@overload
def quantize(model: _Path, output: _Path, *, dry_run: Literal[False] = False, **options: Any) -> Summary: ...
def quantize(
    model: _Path,
    output: _Path,
    *,
    format: str | None = None,
    template: _Path | None = None,
    shard_size: int | str | None = None,
    draft_head: bool = True,
    text_only: bool = False,
    calibration: Calibration = None,
    column: str | None = None,
    encoding: str | None = None,
    ignore: str | Sequence[str] = (),
    measurements: _Path | None = None,
    device: str | torch.device | None = None,
    max_memory: int | str | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
    dry_run: bool = False,
    **options: Any,
) -> Summary | Forecast | list[Summary] | list[Forecast]:
    """Quantize `model`, a hub name or a folder, into `output`. The options are the command line's, `bits=3` and so on.

    Returns the summary, or with `dry_run` what the run would need; a list of them for several sizes or types. A run
    that was stopped goes on when it is called again. Under torchrun every rank returns the same summary.
    """
    started = time.perf_counter()
    given = {name: value for name, value in options.items() if value not in (None, [], ())}
    cap = None if max_memory is None else byte_count(max_memory, "max_memory")
    amounts, chosen_device = each_amount(given), pick_device(device)

    def request_for(ranks: Ranks) -> Request:
        collection = None if "" in amounts else ranks.from_leader(lambda: Collection.read(output))
        implied = collection.format if collection else implied_format(output, is_several=len(amounts) > 1)
        chosen = format_named(
            format or implied or "native",
            max_memory=cap,
            template=template,
            shard_size=shard_size,
            draft_head=draft_head,
            text_only=text_only,
        )
        is_file = chosen.is_file and len(amounts) == 1 and collection is None
        return Request(
            model=model,
            revision=revision,
            trust_remote_code=trust_remote_code,
            recipes=recipes_for(chosen, given),
            destination=Destination(output, is_file, bool(chosen.shard_size), adds=collection is not None),
            format=chosen,
            texts=texts_of(calibration, column, encoding),
            ignore=[ignore] if isinstance(ignore, str) else list(ignore),
            explicit=frozenset(given),
            device=chosen_device,
            max_memory=cap,
            dry_run=dry_run,
            measurements=measurements,
            collection=collection,
            stamps={path: stamp(path) for path in chosen.input_files},
        )

    results = _carry_out(request_for, chosen_device, started)
    is_list = len(amounts) > 1 or any(isinstance(given.get(name), list | tuple) for name in ("size", "type"))
    return results if is_list else results[0]


@stoppable()
def _carry_out(
    request_for: Callable[[Ranks], Request], device: torch.device, started: float
) -> list[Summary] | list[Forecast]:
    with explaining_shortage("Free some, or use another --device"), joined(device) as ranks:
        plan = make_plan(request := request_for(ranks), ranks)
        if request.dry_run:
            planning = time.perf_counter() - started
            return ranks.from_leader(lambda: forecasts(plan, ranks.count, planning))
        summaries = _summaries(plan, ranks)
        seconds = ranks.from_leader(lambda: time.perf_counter() - started)
        return [replace(summary, seconds=seconds) for summary in summaries]


def _summaries(plan: Plan, ranks: Ranks) -> list[Summary]:
    """Make the outputs that are not there yet, and report all."""
    summaries, projector = {}, earlier_projector(plan)
    for goal in plan.goals:
        if earlier := plan.finished.get(goal.label):
            commands = plan.target.reader.commands(goal.outline, earlier.output)
            commands = projector.in_commands(commands) if projector else commands
            summaries[goal.label] = replace(earlier, commands=commands | earlier.commands)
    if new := [goal for goal in plan.goals if goal.label not in summaries]:
        summaries.update(zip((goal.label for goal in new), _run(replace(plan, goals=new), ranks), strict=True))
    else:
        ranks.from_leader(plan.request.destination.tidy)
    return [summaries[goal.label] for goal in plan.goals]


def _run(plan: Plan, ranks: Ranks) -> list[Summary]:
    request = plan.request
    kept = None if request.measurements is None else KeptStore(request.measurements, plan.check_inputs)
    with (
        explaining_shortage(_advice_on_shortage(plan)),
        open_workspace(request.destination, plan.job, plan.check_inputs, ranks, kept) as workspace,
        request.watching(plan.model.source),
    ):
        if kept is not None:
            ranks.from_leader(lambda: plan.origin.begin(kept, Drawn(plan.windows, plan.spare)))
        return execute(plan, workspace)


def _advice_on_shortage(plan: Plan) -> str:
    memory = plan.memory
    lower = size_text(1.1 * memory.least + memory.spare / 3).replace(" ", "")
    return (
        f"The run was planned for {size_text(memory.least + memory.spare)} on {plan.model.device}. Finished work is "
        f"kept: give the same command with --max-memory {lower} to go on. If that fails too, lower --seq-len or use "
        "another --device"
    )
