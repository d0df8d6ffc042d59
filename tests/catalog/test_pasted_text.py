import pytest

from billing.catalog.loader import load_catalog, parse_catalog
from billing.errors import ConfigError


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ('name =\xa0"Shop"', r"line 2, .*invisible character, U\+00A0 \(no-break space\)"),
        ('na\u200bme = "Shop"', r"line 2, .*U\+200B \(zero width space\)"),
        ("name = \u201cShop\u201d", r"line 2, .*curly quote"),
        ("name = Shop # it\u2019s ours", r"line 2, column 8\)$"),
    ],
)
def test_a_pasted_character_that_breaks_the_catalog_is_named(line, named):
    with pytest.raises(ConfigError, match=named):
        parse_catalog(f"# Plans\n{line}\n[plans.free]\n", {})


def test_an_empty_catalog_file_is_called_empty(tmp_path):
    (path := tmp_path / "tallyd.toml").write_text("\n", encoding="utf-8-sig")
    with pytest.raises(ConfigError, match=r"tallyd\.toml: the file is empty"):
        load_catalog(path, {})
