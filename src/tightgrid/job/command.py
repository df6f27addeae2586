"""The command that makes an output again, for its card. It names no path of the user's machine."""

import os
import shlex
from typing import Any

from tightgrid.formats.naming import hub_name, model_name
from tightgrid.job.goals import Goal
from tightgrid.job.plan import Plan
from tightgrid.recipe import PRESETS


def _words(name: str, value: Any) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, bool):
        return [flag if value else flag.replace("--", "--no-")]
    if name == "search_window":
        return [flag, *map(str, value)]
    return [word for each in (value if isinstance(value, list) else [value]) for word in (flag, str(each))]


def _recipe_options(plan: Plan, goal: Goal) -> dict[str, Any]:
    """Those that the user gave. A switch that is off anyway may have no flag for that."""
    recipe = plan.request.recipes[goal.label]
    options, preset = recipe.as_dict(), PRESETS[recipe.preset].as_dict()
    given = {name: value for name, value in options.items() if name in plan.request.explicit}
    given = {name: value for name, value in given.items() if value is not False or preset[name]}
    return given | {"size": goal.label if recipe.size else None, "type": recipe.type or None, "preset": recipe.preset}


def quantize_command(plan: Plan, goal: Goal) -> str:
    request, source, format = plan.request, plan.model.source, plan.target.format
    unfit = format.unfit_layers(source) if request.ignore else []  # the plan has added these
    options = _recipe_options(plan, goal) | {
        "format": None if format.is_file else format.name,
        "ignore": [pattern for pattern in request.ignore if pattern not in unfit],
        "calibration": "TEXT" if plan.windows else None,
        "template": format.template and "FLOAT.gguf",
        "shard_size": format.shard_size,
        "draft_head": None if format.draft_head else False,
        "text_only": format.text_only or None,
        "revision": request.revision,
        "trust_remote_code": request.trust_remote_code or None,
    }
    output = plan.names[goal.label] if request.is_several else f"{model_name(source.stem)}-{format.name}"
    flags = [word for name, value in options.items() if value is not None for word in _words(name, value)]
    return shlex.join(["tightgrid", "quantize", hub_name(os.fspath(source.location)), "-o", output, *flags])
