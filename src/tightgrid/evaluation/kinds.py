"""Text of five kinds to score on, which the reference model writes. Calibration uses none of these openings."""

import itertools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.text.invention import Inventor
from tightgrid.text.openings import awaiting_answer
from tightgrid.text.own_text import joined
from tightgrid.text.windows import WindowCutter

KINDS = ("prose", "chat", "code", "languages", "long")
SEED = 2**63 + 0x9E3779B9  # --seed stays under 2**63. The low bits are far from 0 too, since torch reads only those
LONG = 16  # times the length of the other windows

PROSE = (
    "The siege of the fortress began in the spring of 1643, when",
    "Photosynthesis in the deep ocean is limited by",
    "Shares of the country's largest shipping company fell sharply after",
    "She had not meant to stay the winter, but the road",
    "The album, recorded in Glasgow over three weeks, was",
    "Most people who take up running late in life make the same",
    "The court held that the tenant's obligation to",
    "Lake Titicaca lies on the border of",
    "Patients with chronic kidney disease often",
    "The home side went ahead in the ninth minute, when",
    "Kant's objection to this argument is that",
    "For the dough, you will need",
)
QUESTIONS = (
    "How does a refrigerator keep food cold?",
    "My landlord won't return my deposit. What are my options?",
    "A train leaves at 9:40 and arrives at 13:15. How long is the journey, and how did you get that?",
    "Show me how to read a CSV file in Python and sum one of its columns.",
    "Plan a three-day trip to Lisbon for a family with two small children.",
    "What were the main causes of the First World War?",
    "Compose a poem about a lighthouse in winter.",
    "Is it better to pay off a loan early or to invest the money?",
    "Describe the difference between a virus and a bacterium to a ten-year-old.",
    "Give me feedback on this opening line: 'It was raining, and nobody came.'",
    "Prove that the sum of two odd numbers is even.",
    "What should I cook tonight with eggs, spinach and rice?",
)
CODE = (
    'def merge_intervals(intervals):\n    """Merge all overlapping intervals."""\n',
    "use std::collections::HashMap;\n\npub fn count_words(",
    "const express = require('express');\nconst app = express();\n\napp.",
    "using System;\nusing System.Linq;\n\nnamespace Billing\n{\n",
    "import numpy as np\nimport matplotlib.pyplot as plt\n\nx = np.",
    "SELECT c.name, COUNT(o.id) AS orders\nFROM",
    "struct node *insert(struct node *root, int key)\n{\n",
    '<!DOCTYPE html>\n<html lang="en">\n<head>\n',
)
LANGUAGES = (
    "Die Geschichte der Stadt beginnt im zwölften Jahrhundert, als",
    "El gobierno anunció ayer un nuevo plan para",
    "这座城市位于长江下游，是",
    "Le roman raconte l'histoire d'une jeune femme qui",
    "Учёные из Новосибирска обнаружили, что",
    "この町の名物は、昔から",
    "Het museum is gevestigd in een voormalige",
    "Wczoraj wieczorem w centrum miasta doszło do",
)
RECORDS = (
    "Locker {number} belongs to {Stranger} {Stranger}, who trades in {word}.",
    "The ship {Stranger} sailed from {Stranger} in {year} under the flag {id}.",
)
_RECORDS_SHARE = 16  # a long window's records take one part in so many


class Scored(NamedTuple):
    """A window, and how many of its last tokens are scored."""

    ids: Tensor
    tokens: int


def _answer(piece: list[int], start: int, ends: Collection[int]) -> list[int]:
    """The chat up to the token that ends the answer, which begins at `start`."""
    end = next((index for index in range(start, len(piece)) if piece[index] in ends), len(piece))
    return piece[: end + 1]


def _long(inventor: Inventor, form: str, texts: list[list[int]], length: int) -> tuple[list[int], int]:
    """Made-up records, other text, and the records again in another order. It is scored on an eighth, at the end."""
    records = inventor.records(form, length // _RECORDS_SHARE)
    again = joined(inventor.cutter, [[], sum(inventor.random.sample(records, len(records)), [])])
    shuffled = itertools.cycle(inventor.random.sample(texts, len(texts)))
    filling = itertools.islice(shuffled, length // min(map(len, texts)) + 1)
    text = joined(inventor.cutter, [inventor.cutter.opening() + sum(records, []), *filling])
    return (text[: max(1, length - len(again))] + again)[:length], max(1, 2 * length // _RECORDS_SHARE)


def end_tokens(model: Any) -> set[int]:
    """Those at which the model's generation config stops."""
    ends = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    return {ends} if isinstance(ends, int) else set(ends or ())


def kinds_of_text(
    cutter: WindowCutter, write: Callable[[list[list[int]]], Tensor], count: int, ends: Collection[int]
) -> dict[str, list[Scored]]:
    """`count` windows of each kind, and half as many long ones. Only what the model wrote, or can recall, is scored.

    `write` takes openings to windows [openings, tokens], and keeps the last half window of an opening that is longer.
    A chat's answer stops at one of the tokens `ends`.
    """
    starts = {
        "prose": [cutter.tokens_of(words) for words in PROSE[:count]],
        "chat": [awaiting_answer(cutter, words, bool(index % 2)) for index, words in enumerate(QUESTIONS[:count])],
        "code": [cutter.tokens_of(words) for words in CODE[:count]],
        "languages": [cutter.tokens_of(words) for words in LANGUAGES[:count]],
    }
    opened = [(kind, own[index % len(own)]) for kind, own in starts.items() for index in range(count)]
    pieces = write([opening for _, opening in opened]).tolist()
    length, found = len(pieces[0]), {kind: list[tuple[list[int], int]]() for kind in KINDS}
    for (kind, opening), piece in zip(opened, pieces, strict=True):
        start = max(1, min(len(opening), length // 2))
        ids = _answer(piece, start, ends) if kind == "chat" else piece
        found[kind].append((ids, len(ids) - start))
    texts = [ids for kind in ("prose", "code") for ids, _ in found[kind]]
    inventor, long_length = Inventor(cutter, SEED), min(LONG * length, cutter.context or LONG * length)
    found["long"] = [_long(inventor, RECORDS[index % 2], texts, long_length) for index in range(-(-count // 2))]
    return {
        kind: [Scored(torch.tensor(ids).clamp_(max=cutter.vocabulary - 1), tokens) for ids, tokens in windows]
        for kind, windows in found.items()
    }
