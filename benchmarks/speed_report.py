"""The docs' tables of time, from what the scripts in `speed` keep in results.json."""

from typing import Any

from benchmarks.common.records import recorded

RESULTS = recorded()
Rows = list[list[Any]]


def speed() -> Rows:
    taken = RESULTS["speed"]["peers"]
    names = {
        "floor": "the floor, at the best of rates from {:.0f} to {:.0f} GFLOP/s".format(*taken["gflops"]),
        "llm-compressor": "llm-compressor",
        "fast": "tightgrid `fast`",
        "balanced": "tightgrid `balanced`",
    }
    cells = ([name, f"{taken[key]:.0f}", f"{taken[key] / taken['floor']:.2f}"] for key, name in names.items())
    return [["", "Seconds", "Over the floor"], *cells]


def account() -> Rows:
    passes = RESULTS["speed"]["account"]
    kinds = sorted({kind for own in passes.values() for kind in own})
    kinds.sort(key=lambda kind: -sum(own.get(kind, [0, 0])[1] for own in passes.values()))

    def cells(operations: float, seconds: float) -> list[str]:
        return [f"{operations:.1f}" if operations >= 0.05 else "", f"{seconds:.0f}"]

    rows = [["", *(f"{name.capitalize()}, {unit}" for name in passes for unit in ("TFLOP", "seconds"))]]
    rows += [[kind, *(c for own in passes.values() for c in cells(*own.get(kind, [0, 0])))] for kind in kinds]
    return [*rows, ["all", *(c for own in passes.values() for c in cells(*map(sum, zip(*own.values(), strict=True))))]]


def busy() -> Rows:
    taken, rows = RESULTS["speed"]["busy"], [["Idle threads spin", "Alone, seconds", "Beside a busy process", "Ratio"]]
    for key, name in {"ours": "2,000 times, as the command sets", "openmp": "300,000 times, OpenMP's default"}.items():
        alone, beside = taken[f"{key} alone"], taken[f"{key} beside"]
        rows.append([name, f"{alone:.1f}", f"{beside:.1f}", f"{beside / alone:.2f}"])
    return rows


def types() -> Rows:
    taken = RESULTS["speed"].get("types", {})
    ordered = sorted(taken.items(), key=lambda item: item[1])
    cells = ([f"`{name}`", f"{value:.0f}", f"{value / taken['--bits 4']:.2f}"] for name, value in ordered)
    return [["", "Seconds", "Over `--bits 4`"], *cells]


def matrices() -> Rows:
    rows = [["Matrix", "Seconds", "Over BLAS", "Gain from one thread to two"]]
    for name, row in RESULTS["speed"].items():
        if name.startswith("matrix"):
            two = row["seconds_2"]
            rows.append(
                [
                    name.split()[1].replace("x", " × "),
                    f"{two:.2f}",
                    f"{two / row['blas']:.2f}",
                    f"{row['seconds_1'] / two:.2f}",
                ]
            )
    return rows


def growth() -> Rows:
    taken = RESULTS["speed"]["growth"]
    return [
        ["Ten times the", "Multiplies the time by"],
        *([n, f"{taken[n] / taken['base']:.1f}"] for n in ("blocks", "tokens")),
    ]


def decoding() -> Rows:
    rates = dict(RESULTS["speed"]["decoding"])
    share, cells = rates.pop("memory_share"), []
    fastest = max(rate for name, rate in rates.items() if name.startswith("float"))
    for name, rate in rates.items():
        memory = f"{share:.2f}" if name.startswith("packed") else "2" if name.endswith("32") else "1"
        cells.append([*name.split(), f"{rate:.1f}", f"{rate / fastest:.2f}", memory])
    return [["Layers", "dtype", "Tokens a second", "Over the fastest float", "Layers' memory, over 16 bits"], *cells]


def gpu() -> Rows:
    steps = {"Measuring": ("sensitivity", "allocation"), "Solving": ("tables", "blocks")}
    rows = [["Model", "Output", "Cap", "Peak, GB", "Busy", *steps, "Files and check", "Minutes in all"]]
    for name, row in sorted(RESULTS["gpu"].items()):
        model, output, *capped = name.split("-")
        passes = row["passes"]
        parts = [sum(each for title, each in passes.items() if title.startswith(own)) for own in steps.values()]
        minutes = (f"{each / 60:.1f}" for each in (*parts, sum(passes.values()) - sum(parts), sum(passes.values())))
        title, measured = {"llama": "8B", "qwen": "30B-A3B"}[model], f"{row['peak_bytes'] / 1e9:.1f}"
        rows.append([title, output.upper(), "12 GB" if capped else "", measured, f"{row['busy']:.0%}", *minutes])
    return rows


TABLES = speed, account, busy, types, matrices, growth, decoding, gpu
