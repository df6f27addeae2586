"""Which files of a data set's folder hold the rows."""

from collections.abc import Sequence

from tightgrid.errors import TightgridError, unknown


def pick_split(splits: Sequence[str], asked: str | None, name: str, advice: str) -> str:
    """The one asked for; else `train`, the only one, or the first that is for training, such as `train_sft`."""
    if asked:
        if asked not in splits:
            raise unknown(f"split of {name}:", asked, splits)
        return asked
    for split in ["train", "train_sft", *splits]:
        if split in splits and (split.startswith("train") or len(splits) == 1):
            return split
    if not splits:
        raise TightgridError(f"{name} holds no text.")
    raise TightgridError(f"{name} has no train split, only {', '.join(splits)}. {advice.format(splits[0])}.")
