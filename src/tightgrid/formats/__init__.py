"""Checkpoints on disk: the native one, and the exports that are made from it.

A format is three things, which `base.Target` joins for one model:

- a `Format` says what can be held, whatever the model is;
- a `Writer` places the model's rows in the result's tensors (`placement`), encodes them and fills a container;
- a `Reader` opens the result again, with our own decoder and with the programs in `consumers/`.
"""
