import pickle

import pytest

from diffgraph_fast.cli.console import in_shell_terms
from diffgraph_fast.helpers.trouble import InputError, Note, Terms, TooLargeError


@pytest.mark.parametrize("kind", [InputError, TooLargeError, Note])
def test_each_user_is_told_in_their_own_terms_even_from_another_process(kind):
    trouble = pickle.loads(pickle.dumps(kind("'X has' is odd", Terms("pass odd=True", "pass --odd"))))
    assert str(trouble) == "'X has' is odd: pass odd=True"
    assert in_shell_terms(trouble) == "'X has' is odd: pass --odd"
