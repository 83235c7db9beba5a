"""Text files as editors and shells save them."""

import random

import pytest

from sepconv_lab import InputError
from sepconv_lab.utils.text import read_text

TEXTS = [
    "seed: 3",
    "00001/0001\r\n00001/0002\r\n",
    "# @package _global_\nseed: 3 # é\n",
    "café/1\n",
    "клипы/01\n日本語/02\n",
    "# @package _global_\nmodel:\xa0\n\xa0\xa0width:\xa04\xa0# wider \u2013 “really”\n",
]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_is_read_as_it_was_written(tmp_path, text, encoding):
    (path := tmp_path / "text").write_bytes(text.encode(encoding))
    assert read_text(path) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_plain_text_in_utf_16_needs_no_mark(tmp_path, encoding):
    (path := tmp_path / "text").write_bytes(TEXTS[1].encode(encoding))
    assert read_text(path) == TEXTS[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_short_and_odd_text_is_never_taken_for_another_encoding(tmp_path, encoding):
    draw, path = random.Random(0), tmp_path / "text"
    for _ in range(200):
        text = "".join(draw.choices("abc01/_ :#\n" * 3 + "éüñ°±µЖ中😀\xa0", k=draw.randint(0, 60)))
        path.write_bytes(text.encode(encoding))
        assert read_text(path) == text


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman"])
def test_an_encoding_that_would_have_to_be_guessed_is_refused(tmp_path, encoding):
    (path := tmp_path / "text").write_bytes("réglé/01\r\n".encode(encoding))
    with pytest.raises(InputError, match="save it as UTF-8"):
        read_text(path)
