"""A scrub encodes a label again and compares, so a released format's label can gain no key."""

import pytest

from ldpcfs.format.labels import Label, Whereabouts, read_label


@pytest.mark.parametrize("version, origin, kept", [(1, "7@1.0", ""), (2, "", ""), (2, "7", "7")])
def test_the_origin_is_written_only_where_it_belongs(version, origin, kept):
    members = (Whereabouts("b" * 32, "/disk", "/"),)
    written = Label("a" * 32, "b" * 32, 1, (0, 0), members, version=version, origin=origin)
    content = written.to_file()
    label = read_label([content])
    assert (b"origin" in content, label.origin, label.to_file()) == (bool(kept), kept, content)
