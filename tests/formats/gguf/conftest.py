from functools import partial

import pytest
import vocabularies


@pytest.fixture(scope="session")
def bare(tmp_path_factory):
    return vocabularies.bare_checkpoint(tmp_path_factory.mktemp("bare"))


@pytest.fixture
def convert(bare, tmp_path):
    return partial(vocabularies.converted, bare, tmp_path)
