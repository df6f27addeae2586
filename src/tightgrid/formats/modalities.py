"""The tags by which a model's card says that it takes more than text."""

import re

TEXT_TASK = "text-generation"
_BEYOND_TEXT = re.compile(
    r"(?i)(^|[-_ ])(images?|videos?|audio|speech|vision|visual|vlm?|multi-?modal|ocr|omni|any-to-any)([-_ ]|$)"
)


def is_beyond_text(tag: str) -> bool:
    return bool(_BEYOND_TEXT.search(tag))
