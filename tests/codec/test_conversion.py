"""What `convert` is not given stays as it was, and the pool never gets weaker in silence."""

import pytest

from ldpcfs.codecs import ShapeError, build_code
from ldpcfs.codecs.catalog import settings_of
from ldpcfs.codecs.conversion import converted_code


def convert(old, name=None, width=None, parity=None, **options):
    return converted_code(old, name, width, parity, options)


@pytest.mark.parametrize(
    "name, parity, options",
    [
        ("ldpc2d", 4, {}),
        ("ldpc2d", 1, {}),
        ("mojette", 4, {"construction": "3.5"}),
        ("scldpcl", 4, {"coupling": 2, "sub_blocks": 5}),
        ("scldpcl", 4, {"coupling": 2, "memory": 2}),
        ("scldpcl", 4, {"coupling": 2, "memory": 2, "partition": "pairs"}),
        ("scldpcl", 4, {"grid": 3, "schedule": "cross"}),
        ("peg", 3, {"distribution": "3:1"}),
    ],
)
def test_a_wider_stripe_keeps_its_parity_and_options(name, parity, options):
    old = build_code(name, 7, parity, **options)
    assert settings_of(old) == (parity, options)
    assert convert(old) == convert(old, name, 7, parity) == (old, [])
    new, warnings = convert(old, name, 8)
    assert (new.width, settings_of(new)) == (8, (parity, options))
    assert bool(warnings) == (new.tolerates < old.tolerates)


def test_an_option_that_no_longer_fits_is_dropped_with_a_warning():
    new, (warning,) = convert(build_code("scldpcl", 7, 4, coupling=2, sub_blocks=5), parity=3)
    assert settings_of(new) == (3, {"sub_blocks": 5}) and "coupling=2" in warning


def test_another_codec_keeps_the_parity():
    new, warnings = convert(build_code("ldpc2d", 8, 4), "mojette")
    assert (new.tolerates, warnings) == (4, [])


def test_peg_gets_the_parity_that_it_needs_to_be_as_safe():
    assert build_code("peg", 9, 3).tolerates < 3
    new, (warning,) = convert(build_code("ldpc2d", 9, 3), "peg")
    assert new.tolerates >= 3 and "the parity went from 3" in warning
    assert convert(new, "ldpc2d")[0].tolerates >= new.tolerates


def test_a_weaker_code_must_be_chosen():
    old = build_code("mojette", 8, 6)
    assert convert(old, "ldpc2d")[0].tolerates == 6
    with pytest.raises(ShapeError, match="give --parity"):
        convert(old, "scldpcl")
    with pytest.raises(ShapeError, match="nearest shape"):
        convert(old, width=5)
    new, warnings = convert(old, "ldpc2d", parity=2)
    assert (new.tolerates, warnings) == (2, [])


def test_the_command_keeps_the_parity_and_warns_of_raid6(site):
    site.create("ldpc2d", 6, "--parity", 3, "--width", 5)
    assert site.report("convert", "--width", 6)["tolerates_disks"] == 3
    assert "fell from 3 to 2" in site.run("convert", site.pool, "--codec", "raid6").stderr
